//! What `ls`, `inspect` and `status` show.

use facstore_catalog::{NodeState, ObjectRecord};
use facstore_client::protocol::{
    BlockInfo, Inspect, Inspection, NodeInfo, ObjectInfo, StatusReport,
};
use facstore_store::{ChunkPlace, NodeHealth};

use crate::{Result, Server, status};

pub(crate) fn object_info(record: &ObjectRecord) -> ObjectInfo {
    let mut info = ObjectInfo::default();
    info.key = record.key.clone();
    info.size_bytes = record.size();
    info.stored_bytes = record.stored_bytes();
    info.rows = record.rows;
    info.table = record.table().map(|table| table.to_string());
    info
}

impl Server {
    pub(crate) async fn inspect(&self, Inspect { key }: Inspect) -> Result<Inspection> {
        let (object, _pin) = self.store.open(&key).await.map_err(status::storage)?;
        let (record, chunks) = (&object.record, object.chunks().map_err(status::storage)?);
        let block_of = |chunk: &ChunkPlace| {
            chunk.whole.map(|(segment, _)| (segment.stripe as usize, segment.index as usize))
        };
        let row_groups = || chunks.chunk_by(|a, b| a.row_group == b.row_group);
        let is_whole = |group: &&[ChunkPlace]| {
            group.iter().all(|c| c.whole.is_some() && block_of(c) == block_of(&group[0]))
        };
        let placed =
            |node: facstore_codec::NodeId| (node != ObjectRecord::NOWHERE).then_some(node.0);
        let block = |(index, &(node, len)): (usize, &_)| {
            let mut info = BlockInfo::default();
            (info.node, info.parity, info.size_bytes) =
                (placed(node), index >= record.code.k(), len);
            info
        };

        let mut report = Inspection::default();
        report.object = object_info(record);
        report.code = record.code.to_string();
        report.layout = object.manifest.plan.layout().to_string();
        if record.size() > 0 {
            report.extra_storage =
                record.stored_bytes() as f64 / record.code.ideal_bytes(record.size()) - 1.0;
        }
        report.chunks = chunks.len() as u64;
        report.split_chunks = chunks.iter().filter(|chunk| chunk.whole.is_none()).count() as u64;
        report.row_groups = row_groups().count() as u64;
        report.whole_row_groups = row_groups().filter(is_whole).count() as u64;
        report.manifest_nodes = record.manifest_nodes.iter().copied().filter_map(placed).collect();
        report.stripes = record
            .stripes
            .iter()
            .map(|blocks| blocks.iter().enumerate().map(block).collect())
            .collect();
        chunks
            .iter()
            .filter_map(block_of)
            .for_each(|(stripe, index)| report.stripes[stripe][index].chunks += 1);
        Ok(report)
    }

    pub(crate) async fn status(&self) -> Result<StatusReport> {
        let health = self.store.health().await.map_err(status::storage)?;
        let mut report = StatusReport::default();
        report.code = self.store.code().to_string();
        report.nodes = health.nodes.into_iter().map(node_info).collect();
        report.needs_recovery = health.needs_recovery;
        report.objects = health.objects;
        report.size_bytes = health.size_bytes;
        report.stripes = health.stripes;
        report.degraded_stripes = health.degraded_stripes;
        report.unreadable_stripes = health.unreadable_stripes;
        report.degraded_manifests = health.degraded_manifests;
        (report.copy_bytes, report.lost_extents) = (health.copy_bytes, health.lost_extents);
        report.tolerable_failures = health.tolerable_failures as u64;
        Ok(report)
    }
}

fn node_info(node: NodeHealth) -> NodeInfo {
    let mut info = NodeInfo::default();
    info.id = node.record.id;
    info.draining = node.record.state() == NodeState::Draining;
    info.address = node.record.address;
    info.zone = node.record.zone;
    info.up = node.problem.is_none();
    info.used_bytes = node.used_bytes;
    info.blocks = node.blocks;
    info.problem = node.problem;
    info
}

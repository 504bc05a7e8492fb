//! `system.read_sets` and `system.node_load`: the recent gets and scans, on today's placement.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::RecordBatch;
use facstore_catalog::ObjectRecord;
use facstore_codec::{BlockId, NodeId};
use facstore_placement::Price;
use facstore_store::Workload;

use super::Columns;

struct Read<'a> {
    set: usize,
    times: u64,
    key: &'a str,
    block: BlockId,
    node: NodeId,
    bytes: u64,
}

/// By set. Reads of objects that are gone are left out.
fn reads<'a>(seen: &Workload, objects: &'a [Arc<ObjectRecord>]) -> Vec<Read<'a>> {
    let objects: HashMap<_, _> = objects.iter().map(|object| (object.id, object)).collect();
    let mut reads = Vec::new();
    for (at, set) in seen.sets.iter().enumerate() {
        reads.extend(set.reads.iter().filter_map(|&(block, bytes)| {
            let object = objects.get(&block.object)?;
            let (node, len) =
                *object.stripes.get(block.stripe as usize)?.get(block.index as usize)?;
            Some(Read {
                set: at + 1,
                times: set.times.into(),
                key: &object.key,
                block,
                node,
                bytes: bytes.min(len),
            })
        }));
    }
    reads
}

pub(super) fn read_sets(seen: &Workload, objects: &[Arc<ObjectRecord>]) -> RecordBatch {
    Columns::of(&reads(seen, objects))
        .number("read_set", |read| Some(read.set as u64))
        .number("times", |read| Some(read.times))
        .text("key", |read| Some(read.key))
        .number("stripe", |read| Some(read.block.stripe.into()))
        .number("block", |read| Some(read.block.index.into()))
        .number("node", |read| Some(read.node.0.into()))
        .number("read_bytes", |read| Some(read.bytes))
        .finish()
}

pub(super) fn node_load(
    nodes: &[NodeId],
    seen: &Workload,
    objects: &[Arc<ObjectRecord>],
) -> RecordBatch {
    /// The requests that visited a node, the last of them, and their bytes there.
    #[derive(Clone, Copy, Default)]
    struct Load {
        requests: u64,
        last_set: usize,
        bytes: u64,
    }
    let mut loads = BTreeMap::<NodeId, Load>::new();
    for read in reads(seen, objects) {
        let load = loads.entry(read.node).or_default();
        load.requests += if load.last_set == read.set { 0 } else { read.times };
        (load.last_set, load.bytes) =
            (read.set, load.bytes.saturating_add(read.times.saturating_mul(read.bytes)));
    }
    let load = |node: &NodeId| loads.get(node).copied().unwrap_or_default();
    let seconds = |node: &NodeId| {
        load(node).requests as f64 * Price::USUAL.overhead_seconds
            + load(node).bytes as f64 * Price::USUAL.seconds_per_byte
    };
    let mean = nodes.iter().map(seconds).sum::<f64>() / nodes.len() as f64;
    let responses = |node: &NodeId| seen.nodes.get(node).copied().unwrap_or_default();
    Columns::of(nodes)
        .number("node", |node| Some(node.0.into()))
        .number("requests", |node| Some(load(node).requests))
        .number("read_bytes", |node| Some(load(node).bytes))
        .real("relative_load", |node| (mean > 0.0).then(|| seconds(node) / mean))
        .real("response_ms", |node| {
            let replies = responses(node);
            (replies.count > 0).then(|| replies.total_seconds * 1e3 / replies.count as f64)
        })
        .real("slowness", |node| Some(responses(node).slowness.max(1.0)))
        .finish()
}

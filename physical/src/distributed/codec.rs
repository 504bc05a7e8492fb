//! A scan as bytes. It names the very objects that the coordinator sees, not their table.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::Schema;
use bytes::Bytes;
use datafusion::common::{Result, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf;
use facstore_catalog::ObjectRecord;
use prost::Message;

use super::Plan;
use crate::aggregate::Aggregate;
use crate::context::Shared;
use crate::counters::QueryId;
use crate::filter::{Filter, WireFilter};
use crate::lineage::{Lineage, WireLineage};
use crate::malformed;
use crate::options::{Mode, Options};
use crate::scan::{Grouping, RowGroup, Scan, ScanExec, ScanRequest};

pub(super) const MAX_PARTITIONS: u32 = 4096;

#[derive(Message)]
struct WireScan {
    #[prost(message, repeated, tag = "1")]
    objects: Vec<WireObject>,
    #[prost(message, required, tag = "2")]
    stored_schema: protobuf::Schema,
    #[prost(message, required, tag = "3")]
    table_schema: protobuf::Schema,
    #[prost(uint32, repeated, tag = "4")]
    projection: Vec<u32>,
    #[prost(message, optional, tag = "5")]
    filter: Option<WireFilter>,
    #[prost(uint64, optional, tag = "6")]
    limit: Option<u64>,
    #[prost(bytes = "bytes", optional, tag = "7")]
    aggregate: Option<Bytes>,
    #[prost(uint32, tag = "8")]
    partitions: u32,
    #[prost(bool, tag = "9")]
    starts_slowly: bool,
    #[prost(bool, tag = "10")]
    always_pushes_down: bool,
    #[prost(bool, tag = "11")]
    cache: bool,
    #[prost(message, optional, tag = "12")]
    lineage: Option<WireLineage>,
    #[prost(fixed64, tag = "13")]
    query: u64,
}

#[derive(Message)]
struct WireObject {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "vec", tag = "2")]
    record: Vec<u8>,
    /// For each row group to scan: its number, rows, first row and stored bytes.
    #[prost(uint64, repeated, tag = "3")]
    row_groups: Vec<u64>,
}

#[derive(Debug)]
pub(super) struct ScanCodec(pub(super) Arc<Shared>);

impl PhysicalExtensionCodec for ScanCodec {
    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(exec) = plan.downcast_ref::<ScanExec>() else {
            return not_impl_err!("{} cannot run on another node", plan.name());
        };
        let request = &exec.scan.request;
        let mut objects = BTreeMap::new();
        for &RowGroup { file, number, rows, first_row, stored_bytes } in exec.row_groups.iter() {
            exec.scan.note_sent(file, number);
            let record = &request.objects[file];
            let object = objects.entry(file).or_insert_with(|| WireObject {
                key: record.key.clone(),
                record: record.encode(),
                row_groups: Vec::new(),
            });
            object.row_groups.extend([number as u64, rows as u64, first_row, stored_bytes]);
        }
        let ids = objects.keys().map(|&file| request.objects[file].id);
        let scan = WireScan {
            lineage: request.lineage.as_ref().map(|lineage| lineage.to_wire(ids)),
            objects: objects.into_values().collect(),
            stored_schema: request.stored_schema.as_ref().try_into()?,
            table_schema: request.table_schema.as_ref().try_into()?,
            projection: request.projection.iter().map(|&id| id as u32).collect(),
            filter: request.filter.as_ref().map(Filter::to_wire).transpose()?,
            limit: request.limit.map(|limit| limit as u64),
            aggregate: exec.scan.grouping.as_ref().map(|g| g.aggregate.encoded.clone()),
            partitions: exec.partitions() as u32,
            starts_slowly: exec.starts_slowly,
            always_pushes_down: request.options.pushdown == Mode::Always,
            cache: request.options.cache,
            query: exec.scan.counters.query().0,
        };
        scan.encode(bytes).map_err(malformed)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Plan],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let wire = WireScan::decode(bytes).map_err(malformed)?;
        if !(1..=MAX_PARTITIONS).contains(&wire.partitions) {
            return Err(malformed("an impossible number of partitions"));
        }
        let (mut objects, mut row_groups) = (Vec::new(), Vec::new());
        for (file, object) in wire.objects.into_iter().enumerate() {
            objects.push(Arc::new(
                ObjectRecord::decode(&object.key, object.record).map_err(malformed)?,
            ));
            for &[number, rows, first_row, stored_bytes] in object.row_groups.as_chunks().0 {
                let (number, rows) = (number as usize, rows as usize);
                row_groups.push(RowGroup { file, number, rows, first_row, stored_bytes });
            }
        }
        let stored_schema = Arc::new(Schema::try_from(&wire.stored_schema)?);
        let table_schema = Arc::new(Schema::try_from(&wire.table_schema)?);
        let field = |id| table_schema.fields().get(id).cloned();
        let pushdown = if wire.always_pushes_down { Mode::Always } else { Mode::Auto };
        let request = ScanRequest {
            label: String::new(),
            objects: objects.into(),
            cloud_files: Arc::default(),
            lineage: wire
                .lineage
                .map(|l| Lineage::from_wire(l, &stored_schema).map(Arc::new))
                .transpose()?,
            stored_schema,
            projection: wire.projection.into_iter().map(|id| id as usize).collect(),
            filter: wire.filter.map(|filter| Filter::from_wire(filter, &field)).transpose()?,
            table_schema,
            limit: wire.limit.map(|limit| limit as usize),
            options: Options { pushdown, cache: wire.cache, ..Options::default() },
        };
        let mut scan = Scan::new(request, self.0.clone(), Arc::default(), None)?;
        let query = scan.counters.query.get_or_init(|| QueryId(wire.query));
        tracing::debug!(%query, row_groups = row_groups.len(), "stage began");
        let aggregate = wire.aggregate.map(Aggregate::decode).transpose()?;
        scan.grouping = aggregate.map(|aggregate| Grouping::new(aggregate, usize::MAX));
        let mut exec = ScanExec::new(scan, row_groups.into(), wire.partitions as usize);
        exec.starts_slowly = wire.starts_slowly;
        Ok(Arc::new(exec))
    }
}

//! Tasks and answers as bytes. Decoding trusts nothing, since the bytes come from a peer.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::compute::BatchCoalescer;
use arrow::datatypes::{DataType, Field, Schema};
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion_proto::physical_plan::DefaultPhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf;
use facstore_codec::parquet_file::{MAX_ROW_GROUP_ROWS, decode_schema, without_panic};
use facstore_codec::{RowMask, block};
use parquet::basic::CompressionCodec;
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataWriter};
use parquet::file::page_index::offset_index::PageLocation;
use prost::Message;

use super::{Answer, Goal, HeldColumn, Task};
use crate::column::{Column, ColumnId, ColumnType, Leaf, array_bytes, pages_fit};
use crate::filter::{Filter, Test};

/// Indexed by their numbers in the Parquet format.
const CODECS: [CompressionCodec; 8] = {
    use CompressionCodec::*;
    [UNCOMPRESSED, SNAPPY, GZIP, LZO, BROTLI, LZ4, ZSTD, LZ4_RAW]
};
/// Short arrays are joined up to about this size, since each costs a header on the wire.
const MESSAGE_BYTES: u64 = 1 << 20;

/// The functions that tests may call, with default settings.
static FUNCTIONS: LazyLock<Arc<TaskContext>> =
    LazyLock::new(|| SessionStateBuilder::new_with_default_features().build().task_ctx());

#[derive(Message)]
struct WireTask {
    #[prost(message, repeated, tag = "1")]
    columns: Vec<WireColumn>,
    #[prost(uint64, tag = "2")]
    row_count: u64,
    #[prost(bytes = "vec", tag = "3")]
    rows: Vec<u8>,
    #[prost(message, repeated, tag = "4")]
    filters: Vec<WireFilter>,
    /// Set when the goal is values.
    #[prost(uint64, optional, tag = "5")]
    limit: Option<u64>,
    #[prost(bool, tag = "6")]
    with_bitmap: bool,
    #[prost(uint32, repeated, tag = "7")]
    outputs: Vec<u32>,
    #[prost(bool, tag = "8")]
    frugal: bool,
    #[prost(fixed64, tag = "9")]
    visit: u64,
}

#[derive(Message)]
struct WireColumn {
    #[prost(uint32, tag = "1")]
    id: u32,
    /// A Parquet footer with the one column and no row group.
    #[prost(bytes = "vec", tag = "2")]
    parquet: Vec<u8>,
    #[prost(message, required, tag = "3")]
    decoded: protobuf::Field,
    #[prost(message, required, tag = "4")]
    table: protobuf::Field,
    #[prost(message, repeated, tag = "5")]
    leaves: Vec<WireLeaf>,
    #[prost(float, tag = "6")]
    row_bytes: f32,
}

#[derive(Message)]
struct WireLeaf {
    #[prost(uint64, tag = "1")]
    start: u64,
    #[prost(uint64, tag = "2")]
    len: u64,
    #[prost(uint32, tag = "3")]
    codec: u32,
    #[prost(string, tag = "4")]
    block: String,
    #[prost(uint64, tag = "5")]
    block_offset: u64,
    /// For each page: its offset in the chunk, its size and its first row.
    #[prost(int64, repeated, tag = "6")]
    pages: Vec<i64>,
}

/// A test if it has an expression, else an AND or an OR of its parts.
#[derive(Message)]
struct WireFilter {
    #[prost(bytes = "bytes", optional, tag = "1")]
    expr: Option<Bytes>,
    #[prost(uint32, repeated, tag = "2")]
    columns: Vec<u32>,
    #[prost(bool, tag = "3")]
    and: bool,
    #[prost(message, repeated, tag = "4")]
    parts: Vec<WireFilter>,
}

#[derive(Message)]
struct WireAnswer {
    #[prost(bool, tag = "1")]
    declined: bool,
    #[prost(bytes = "vec", repeated, tag = "2")]
    bitmaps: Vec<Vec<u8>>,
    #[prost(uint64, tag = "3")]
    count: u64,
    /// An Arrow IPC stream for each column.
    #[prost(btree_map = "uint32, bytes", tag = "4")]
    values: BTreeMap<u32, Bytes>,
}

fn malformed(cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("malformed task or answer: {cause}")
}

/// `None` unless a node would decode the very same expression.
pub(crate) fn encode_expr(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Option<Bytes> {
    let encode = |expr| serialize_physical_expr(expr, &DefaultPhysicalExtensionCodec {}).ok();
    let bytes = Bytes::from(encode(expr)?.encode_to_vec());
    let back = decode_expr(&bytes, schema).ok()?;
    (&back == expr).then_some(bytes)
}

fn decode_expr(bytes: &[u8], schema: &Schema) -> Result<Arc<dyn PhysicalExpr>> {
    let node = protobuf::PhysicalExprNode::decode(bytes).map_err(malformed)?;
    parse_physical_expr(&node, &FUNCTIONS, schema, &DefaultPhysicalExtensionCodec {})
}

impl Task {
    pub(crate) fn encode(&self) -> Result<Bytes> {
        let (limit, with_bitmap) = match self.goal {
            Goal::Bitmaps => (None, false),
            Goal::Values { limit, with_bitmap } => {
                (Some(limit.min(self.rows.rows()) as u64), with_bitmap)
            }
        };
        let task = WireTask {
            columns: self
                .columns
                .iter()
                .map(|(id, held)| encode_column(*id, held))
                .collect::<Result<_>>()?,
            row_count: self.rows.rows() as u64,
            rows: self.rows.encode(),
            filters: self.filters.iter().map(encode_filter).collect::<Result<_>>()?,
            limit,
            with_bitmap,
            outputs: self.outputs.iter().map(|&id| id as u32).collect(),
            frugal: self.frugal,
            visit: self.visit,
        };
        Ok(task.encode_to_vec().into())
    }

    pub(super) fn decode(bytes: Bytes) -> Result<Self> {
        let task = WireTask::decode(bytes).map_err(malformed)?;
        if !(1..=MAX_ROW_GROUP_ROWS as u64).contains(&task.row_count) {
            return Err(malformed("impossible row count"));
        }
        let rows = RowMask::decode(&task.rows, task.row_count as usize).map_err(malformed)?;
        let columns = task
            .columns
            .into_iter()
            .map(|c| Ok((c.id as ColumnId, decode_column(c, rows.rows())?)));
        let columns: BTreeMap<_, _> = columns.collect::<Result<_>>()?;
        let outputs: Vec<ColumnId> = task.outputs.into_iter().map(|id| id as ColumnId).collect();
        let goal = task.limit.map_or(Goal::Bitmaps, |limit| Goal::Values {
            limit: limit as usize,
            with_bitmap: task.with_bitmap,
        });
        if outputs.iter().any(|id| !columns.contains_key(id))
            || (goal != Goal::Bitmaps && task.filters.len() > 1)
        {
            return Err(malformed("its parts do not agree"));
        }
        let filters = task
            .filters
            .iter()
            .map(|filter| decode_filter(filter, &columns))
            .collect::<Result<_>>()?;
        Ok(Self { columns, rows, filters, goal, outputs, frugal: task.frugal, visit: task.visit })
    }
}

fn encode_column(id: ColumnId, HeldColumn { column, places }: &HeldColumn) -> Result<WireColumn> {
    let schema_only = FileMetaData::new(1, 0, None, None, column.kind.parquet.clone(), None);
    let mut parquet = Vec::new();
    ParquetMetaDataWriter::new(&mut parquet, &ParquetMetaData::new(schema_only, Vec::new()))
        .finish()?;
    let leaf = |(leaf, (block, block_offset)): (&Leaf, &(facstore_codec::BlockId, u64))| {
        let start = leaf.range.start;
        let page = |p: &PageLocation| {
            [p.offset - start as i64, p.compressed_page_size.into(), p.first_row_index]
        };
        WireLeaf {
            start,
            len: leaf.range.end - start,
            codec: CODECS.iter().position(|codec| *codec == leaf.codec).unwrap_or(CODECS.len())
                as u32,
            block: block.to_string(),
            block_offset: *block_offset,
            pages: leaf.pages.iter().flat_map(page).collect(),
        }
    };
    Ok(WireColumn {
        id: id as u32,
        parquet,
        decoded: column.kind.decoded.as_ref().try_into()?,
        table: column.kind.table.as_ref().try_into()?,
        leaves: column.leaves.iter().zip(places).map(leaf).collect(),
        row_bytes: column.row_bytes as f32,
    })
}

fn decode_column(wire: WireColumn, rows: usize) -> Result<HeldColumn> {
    let kind = ColumnType {
        parquet: decode_schema(&wire.parquet).map_err(malformed)?,
        decoded: Arc::new(Field::try_from(&wire.decoded)?),
        table: Arc::new(Field::try_from(&wire.table)?),
    };
    let (mut leaves, mut places) = (Vec::new(), Vec::new());
    for leaf in wire.leaves {
        if [leaf.start, leaf.len, leaf.block_offset]
            .iter()
            .any(|&bytes| bytes > block::MAX_BLOCK_BYTES)
        {
            return Err(malformed("a chunk is out of bounds"));
        }
        let range = leaf.start..leaf.start + leaf.len;
        let page = |&[offset, size, first_row_index]: &[i64; 3]| PageLocation {
            offset: offset.saturating_add(leaf.start as i64),
            compressed_page_size: size.try_into().unwrap_or(0),
            first_row_index,
        };
        let pages: Arc<[_]> = leaf.pages.as_chunks().0.iter().map(page).collect();
        if !pages.is_empty() && !pages_fit(&pages, &range, rows) {
            return Err(malformed("a page is outside its chunk"));
        }
        let codec = *CODECS.get(leaf.codec as usize).ok_or_else(|| malformed("unknown codec"))?;
        leaves.push(Leaf { range, codec, pages });
        places.push((leaf.block.parse().map_err(malformed)?, leaf.block_offset));
    }
    Ok(HeldColumn {
        column: Column { kind: Arc::new(kind), leaves, row_bytes: wire.row_bytes.into() },
        places,
    })
}

fn encode_filter(filter: &Filter) -> Result<WireFilter> {
    match filter {
        Filter::Test(test) if test.encoded.is_some() => {
            let columns = test.columns.iter().map(|&id| id as u32).collect();
            Ok(WireFilter { expr: test.encoded.clone(), columns, ..WireFilter::default() })
        }
        Filter::And(parts) | Filter::Or(parts) => {
            let parts = parts.iter().map(encode_filter).collect::<Result<_>>()?;
            Ok(WireFilter { and: matches!(filter, Filter::And(_)), parts, ..WireFilter::default() })
        }
        Filter::Test(_) | Filter::Known(_) => {
            Err(malformed("this filter cannot leave the coordinator"))
        }
    }
}

fn decode_filter(wire: &WireFilter, held: &BTreeMap<ColumnId, HeldColumn>) -> Result<Filter> {
    let Some(bytes) = &wire.expr else {
        let parts =
            wire.parts.iter().map(|part| decode_filter(part, held)).collect::<Result<_>>()?;
        return Ok(if wire.and { Filter::And(parts) } else { Filter::Or(parts) });
    };
    let columns: Vec<ColumnId> = wire.columns.iter().map(|&id| id as ColumnId).collect();
    let fields: Option<Vec<_>> =
        columns.iter().map(|id| Some(held.get(id)?.column.kind.table.clone())).collect();
    let schema =
        Arc::new(Schema::new(fields.ok_or_else(|| malformed("a test reads an unknown column"))?));
    let expr = decode_expr(bytes, &schema)?;
    Ok(Filter::Test(Arc::new(Test { expr, columns, schema, encoded: None })))
}

/// An answer whose parts are already in wire form, so that the node can weigh them exactly.
#[derive(Default)]
pub(super) struct EncodedAnswer {
    pub(super) bitmaps: Vec<Vec<u8>>,
    pub(super) count: usize,
    pub(super) values: BTreeMap<ColumnId, Bytes>,
}

impl EncodedAnswer {
    /// `None` declines the task.
    pub(super) fn finish(answer: Option<Self>) -> Bytes {
        let declined = answer.is_none();
        let Self { bitmaps, count, values } = answer.unwrap_or_default();
        let values = values.into_iter().map(|(id, bytes)| (id as u32, bytes)).collect();
        WireAnswer { declined, bitmaps, count: count as u64, values }.encode_to_vec().into()
    }
}

pub(super) fn encode_values(arrays: &[ArrayRef], data_type: &DataType) -> Result<Bytes> {
    let schema = Arc::new(Schema::new(vec![Field::new("", data_type.clone(), true)]));
    let options = IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?;
    let (rows, bytes) =
        arrays.iter().fold((0, 0), |sum, a| (sum.0 + a.len() as u64, sum.1 + array_bytes(a)));
    let mut writer = StreamWriter::try_new_with_options(
        Vec::with_capacity(bytes as usize * 33 / 32 + 1024),
        &schema,
        options,
    )?;
    let mut joiner = BatchCoalescer::new(
        schema.clone(),
        (MESSAGE_BYTES * rows / bytes.max(1)).clamp(1, rows.max(1)) as usize,
    );
    for array in arrays.iter().map(Some).chain([None]) {
        match array {
            Some(array) => {
                joiner.push_batch(RecordBatch::try_new(schema.clone(), vec![array.clone()])?)?
            }
            None => joiner.finish_buffered_batch()?,
        }
        std::iter::from_fn(|| joiner.next_completed_batch())
            .try_for_each(|batch| writer.write(&batch))?;
    }
    Ok(writer.into_inner()?.into())
}

impl Answer {
    /// Checks that the answer fits `task`, so that a confused node cannot shift or drop rows.
    pub(crate) fn decode(bytes: Bytes, task: &Task) -> Result<Self> {
        let wire = WireAnswer::decode(bytes).map_err(malformed)?;
        if wire.declined {
            return Ok(Self { declined: true, ..Self::default() });
        }
        let bitmaps = wire
            .bitmaps
            .iter()
            .map(|bytes| RowMask::decode(bytes, task.rows.rows()).map_err(malformed));
        let mut answer = Self {
            bitmaps: bitmaps.collect::<Result<_>>()?,
            count: wire.count as usize,
            ..Self::default()
        };
        for (id, stream) in wire.values {
            let id = id as ColumnId;
            let held = task.columns.get(&id).filter(|_| task.outputs.contains(&id));
            let data_type = held
                .ok_or_else(|| malformed("values that were not asked for"))?
                .column
                .kind
                .table
                .data_type();
            let arrays = without_panic(|| decode_values(stream)).map_err(malformed)??;
            let rows: usize = arrays.iter().map(|array| array.len()).sum();
            if rows != answer.count || arrays.iter().any(|array| array.data_type() != data_type) {
                return Err(malformed("values of the wrong type or number"));
            }
            answer.values.insert(id, arrays);
        }
        let fits = match (task.goal, &answer.bitmaps[..]) {
            (Goal::Bitmaps, bitmaps) => bitmaps.len() == task.filters.len(),
            (Goal::Values { .. }, []) if task.filters.is_empty() => {
                answer.count == task.rows.count()
            }
            (Goal::Values { with_bitmap, .. }, []) => {
                let complete = !with_bitmap && answer.values.len() == task.outputs.len();
                answer.count == 0 || (complete && answer.count <= task.rows.count())
            }
            (Goal::Values { .. }, [bitmap]) => {
                bitmap.count() == answer.count && bitmap.and(&task.rows) == *bitmap
            }
            _ => false,
        };
        if fits { Ok(answer) } else { Err(malformed("its bitmaps do not fit the task")) }
    }
}

fn decode_values(stream: Bytes) -> Result<Vec<ArrayRef>> {
    let (mut decoder, mut rest) = (StreamDecoder::new(), Buffer::from(stream));
    let mut arrays = Vec::new();
    while let Some(batch) = decoder.decode(&mut rest)? {
        arrays.extend(batch.columns().first().cloned());
    }
    Ok(arrays)
}

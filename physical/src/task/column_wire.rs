//! A column's description as bytes, so that a node needs no footer.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::Result;
use datafusion_proto::protobuf;
use facstore_codec::block::MAX_BLOCK_BYTES;
use facstore_codec::parquet_file::decode_schema;
use facstore_codec::{BlockId, NodeId, ObjectId};
use parquet::basic::CompressionCodec;
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataWriter};
use parquet::file::page_index::offset_index::PageLocation;
use prost::Message;

use crate::column::{Column, ColumnType, Leaf, Place, RowBytes, pages_fit};
use crate::malformed;

/// Indexed by their numbers in the Parquet format.
const CODECS: [CompressionCodec; 8] = {
    use CompressionCodec::*;
    [UNCOMPRESSED, SNAPPY, GZIP, LZO, BROTLI, LZ4, ZSTD, LZ4_RAW]
};

#[derive(PartialEq, Message)]
pub(super) struct WireColumn {
    /// A Parquet footer with the one column and no row group.
    #[prost(bytes = "vec", tag = "1")]
    parquet: Vec<u8>,
    #[prost(message, required, tag = "2")]
    decoded: protobuf::Field,
    #[prost(message, required, tag = "3")]
    table: protobuf::Field,
    #[prost(message, repeated, tag = "4")]
    leaves: Vec<WireLeaf>,
    #[prost(float, tag = "5")]
    decoded_row_bytes: f32,
    #[prost(float, tag = "6")]
    sent_row_bytes: f32,
    #[prost(bool, tag = "7")]
    is_repetitive: bool,
}

#[derive(PartialEq, Message)]
struct WireLeaf {
    #[prost(uint64, tag = "1")]
    start: u64,
    #[prost(uint32, tag = "2")]
    codec: u32,
    /// For each segment: its node, stripe, block index, offset in the block and length.
    #[prost(uint64, repeated, tag = "3")]
    places: Vec<u64>,
    /// For each page: its offset in the chunk, its size and its first row.
    #[prost(int64, repeated, tag = "4")]
    pages: Vec<i64>,
}

impl WireColumn {
    pub(super) fn new(column: &Column) -> Result<Self> {
        let schema_only = FileMetaData::new(1, 0, None, None, column.kind.parquet.clone(), None);
        let mut parquet = Vec::new();
        ParquetMetaDataWriter::new(&mut parquet, &ParquetMetaData::new(schema_only, Vec::new()))
            .finish()?;
        Ok(Self {
            parquet,
            decoded: column.kind.decoded.as_ref().try_into()?,
            table: column.kind.table.as_ref().try_into()?,
            leaves: column.leaves.iter().map(WireLeaf::new).collect(),
            decoded_row_bytes: column.row_bytes.decoded as f32,
            sent_row_bytes: column.row_bytes.sent as f32,
            is_repetitive: column.is_repetitive,
        })
    }

    pub(super) fn into_column(self, object: ObjectId, rows: usize) -> Result<Column> {
        let kind = ColumnType {
            parquet: decode_schema(&self.parquet).map_err(malformed)?,
            decoded: Arc::new(Field::try_from(&self.decoded)?),
            table: Arc::new(Field::try_from(&self.table)?),
        };
        let leaves = self.leaves.into_iter().map(|leaf| leaf.into_leaf(object, rows));
        Ok(Column {
            kind: Arc::new(kind),
            leaves: leaves.collect::<Result<_>>()?,
            row_bytes: RowBytes {
                decoded: self.decoded_row_bytes.into(),
                sent: self.sent_row_bytes.into(),
            },
            is_repetitive: self.is_repetitive,
        })
    }
}

impl WireLeaf {
    fn new(leaf: &Leaf) -> Self {
        let start = leaf.range.start;
        let page = |p: &PageLocation| {
            [p.offset - start as i64, p.compressed_page_size.into(), p.first_row_index]
        };
        let place = |Place { node, block, in_block }: &Place| {
            let len = in_block.end - in_block.start;
            [node.0.into(), block.stripe.into(), block.index.into(), in_block.start, len]
        };
        Self {
            start,
            codec: CODECS.iter().position(|codec| *codec == leaf.codec).unwrap_or(CODECS.len())
                as u32,
            places: leaf.places.iter().flat_map(place).collect(),
            pages: leaf.pages.iter().flat_map(page).collect(),
        }
    }

    fn into_leaf(self, object: ObjectId, rows: usize) -> Result<Leaf> {
        let (mut range, mut places) = (self.start..self.start, Vec::new());
        for &[node, stripe, index, offset, len] in self.places.as_chunks().0 {
            if [range.end, offset, len].iter().any(|&bytes| bytes > MAX_BLOCK_BYTES) {
                return Err(malformed("a chunk is out of bounds"));
            }
            range.end += len;
            let block = BlockId { object, stripe: stripe as u32, index: index as u32 };
            places.push(Place { node: NodeId(node as u32), block, in_block: offset..offset + len });
        }
        let page = |&[offset, size, first_row_index]: &[i64; 3]| PageLocation {
            offset: offset.saturating_add(self.start as i64),
            compressed_page_size: size.try_into().unwrap_or(0),
            first_row_index,
        };
        let pages: Arc<[_]> = self.pages.as_chunks().0.iter().map(page).collect();
        if range.is_empty() || (!pages.is_empty() && !pages_fit(&pages, &range, rows)) {
            return Err(malformed("a page is outside its chunk"));
        }
        let codec = *CODECS.get(self.codec as usize).ok_or_else(|| malformed("unknown codec"))?;
        Ok(Leaf { range, codec, pages, places })
    }
}

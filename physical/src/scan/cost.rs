//! Remote projection or compressed fetch?
//!
//! The paper's rule, selectivity × compressibility < 1, says that the selected values should be
//! smaller than the chunk. This weighs the same two sides in bytes on the wire, with the bitmap
//! and the request counted in. A node that finds the estimate too low leaves the values out.

use arrow::datatypes::DataType;
use facstore_codec::RowMask;
use parquet::basic::{Encoding, Type as PhysicalType};
use parquet::file::metadata::ColumnChunkMetaData;

use crate::column::{Column, ColumnId};

/// A column's description in the task, and the Arrow headers in the answer.
const COLUMN_OVERHEAD_BYTES: u64 = 500;
/// Arrow sends a validity bit with every value.
const VALIDITY_BYTES: f64 = 1.0 / 8.0;
const OFFSET_BYTES: f64 = 4.0;

/// What `rows` values of the column are expected to take on the wire.
pub(crate) fn value_bytes(column: &Column, rows: usize) -> u64 {
    (column.row_bytes * rows as f64) as u64
}

/// Which of one node's columns to project there. They share the cost of sending it the bitmap.
pub(super) fn worth_projecting(
    columns: &[(ColumnId, &Column)],
    rows: &RowMask,
    bitmap_bytes: u64,
) -> Vec<ColumnId> {
    let saving = |&(id, column): &(ColumnId, &Column)| {
        let remote = value_bytes(column, rows.count()) + COLUMN_OVERHEAD_BYTES;
        Some((id, column.stored_bytes(rows).checked_sub(remote)?))
    };
    let (ids, savings): (Vec<_>, Vec<u64>) = columns.iter().filter_map(saving).unzip();
    if savings.iter().sum::<u64>() > bitmap_bytes { ids } else { Vec::new() }
}

/// The decoded size of a row. The footer's "uncompressed size" will not do: it is still
/// dictionary-encoded, and can be 65 times smaller.
pub(super) fn row_bytes(data_type: &DataType, chunks: &[ColumnChunkMetaData], rows: usize) -> f64 {
    if let Some(width) = data_type.primitive_width() {
        return width as f64 + VALIDITY_BYTES;
    }
    let leaf_bytes = |chunk: &ColumnChunkMetaData| {
        let values = chunk.num_values().max(0) as f64;
        let width = match chunk.column_type() {
            PhysicalType::BOOLEAN => VALIDITY_BYTES,
            PhysicalType::INT32 | PhysicalType::FLOAT => 4.0,
            PhysicalType::INT64 | PhysicalType::DOUBLE | PhysicalType::INT96 => 8.0,
            PhysicalType::FIXED_LEN_BYTE_ARRAY => chunk.column_descr().type_length().into(),
            PhysicalType::BYTE_ARRAY => OFFSET_BYTES + text_bytes(chunk) / values.max(1.0),
        };
        values * (width + VALIDITY_BYTES)
    };
    let offsets = if data_type.is_nested() { OFFSET_BYTES } else { 0.0 };
    offsets + chunks.iter().map(leaf_bytes).sum::<f64>() / rows.max(1) as f64
}

/// The total length of a chunk's strings.
fn text_bytes(chunk: &ColumnChunkMetaData) -> f64 {
    if let Some(bytes) = chunk.unencoded_byte_array_data_bytes() {
        return bytes.max(0) as f64;
    }
    let values = chunk.num_values().max(0) as f64;
    let as_plain = (chunk.uncompressed_size() as f64 - values * OFFSET_BYTES).max(0.0);
    if !chunk
        .encodings()
        .any(|e| matches!(e, Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY))
    {
        return as_plain;
    }
    // The smallest and the largest value are the only samples that a footer has.
    let sampled = chunk.statistics().and_then(|bounds| {
        let len = (bounds.min_bytes_opt()?.len() + bounds.max_bytes_opt()?.len()) as f64 / 2.0;
        Some(len * (values - bounds.null_count_opt().unwrap_or(0) as f64))
    });
    sampled.unwrap_or(0.0).max(as_plain)
}

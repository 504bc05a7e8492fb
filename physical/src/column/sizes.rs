//! What a footer tells of a column's size in memory and on the wire.
//!
//! Its "uncompressed size" is neither: that is still dictionary-encoded, and can be 65 times
//! smaller than the decoded values.

use arrow::datatypes::DataType;
use facstore_codec::parquet_file::fixed_bytes;
use parquet::basic::{Encoding, Type as PhysicalType};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;

/// Arrow sends a validity bit with every value.
const VALIDITY_BYTES: f64 = 1.0 / 8.0;
const OFFSET_BYTES: f64 = 4.0;

/// Estimates for one row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowBytes {
    pub(crate) decoded: f64,
    /// As a node sends it without the help of a dictionary.
    pub(crate) sent: f64,
}

impl RowBytes {
    pub(crate) fn of(data_type: &DataType, chunks: &[ColumnChunkMetaData], rows: usize) -> Self {
        let decoded = decoded_bytes(data_type, chunks, rows);
        let decoded = if fixed_bytes(data_type) > 1 {
            decoded.max(fixed_bytes(data_type) as f64)
        } else {
            decoded
        };
        let range = chunks.first().filter(|_| is_whole_number(data_type)).and_then(number_range);
        let bits = range.map(|(low, high)| (high - low + 1.0).log2().ceil());
        Self { decoded, sent: bits.filter(|bits| *bits <= 32.0).map_or(decoded, |bits| bits / 8.0) }
    }
}

/// Whether Arrow holds the type as an integer of at most 128 bits.
pub(crate) fn is_whole_number(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_integer()
        || matches!(
            data_type,
            Decimal128(..) | Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..) | Duration(_)
        )
}

/// A chunk's bounds as they are stored, unscaled and unchecked: good for estimates only.
pub(crate) fn number_range(chunk: &ColumnChunkMetaData) -> Option<(f64, f64)> {
    let big_endian = |bytes: &[u8]| {
        let (first, rest) = bytes.split_first()?;
        Some(rest.iter().fold(f64::from(*first as i8), |high, &low| high * 256.0 + f64::from(low)))
    };
    let (low, high) = match chunk.statistics()? {
        Statistics::Int32(bounds) => ((*bounds.min_opt()?).into(), (*bounds.max_opt()?).into()),
        Statistics::Int64(bounds) => (*bounds.min_opt()? as f64, *bounds.max_opt()? as f64),
        Statistics::Float(bounds) => ((*bounds.min_opt()?).into(), (*bounds.max_opt()?).into()),
        Statistics::Double(bounds) => (*bounds.min_opt()?, *bounds.max_opt()?),
        bounds @ Statistics::FixedLenByteArray(_) => {
            (big_endian(bounds.min_bytes_opt()?)?, big_endian(bounds.max_bytes_opt()?)?)
        }
        _ => return None,
    };
    (low <= high && (high - low).is_finite()).then_some((low, high))
}

/// About how many distinct values a chunk has, if its dictionary shows that they repeat.
pub(crate) fn dictionary_entries(chunk: &ColumnChunkMetaData) -> Option<f64> {
    const HEADER_BYTES: f64 = 16.0;
    /// Writers stop adding to a dictionary at about a mebibyte, before compression.
    const MAYBE_FULL_BYTES: f64 = 200_000.0;
    let start = chunk.dictionary_page_offset().filter(|&at| at > 0)?;
    let bytes = chunk.data_page_offset() as f64 - start as f64 - HEADER_BYTES;
    let values = chunk.num_values().max(1) as f64;
    let entries = (bytes / leaf_width(chunk).max(1.0)).round().max(1.0);
    (bytes < MAYBE_FULL_BYTES && entries < values / 8.0).then_some(entries)
}

fn decoded_bytes(data_type: &DataType, chunks: &[ColumnChunkMetaData], rows: usize) -> f64 {
    if let Some(width) = data_type.primitive_width() {
        return width as f64 + VALIDITY_BYTES;
    }
    let leaf_bytes = |chunk: &ColumnChunkMetaData| {
        chunk.num_values().max(0) as f64 * (leaf_width(chunk) + VALIDITY_BYTES)
    };
    let offsets = if data_type.is_nested() { OFFSET_BYTES } else { 0.0 };
    offsets + chunks.iter().map(leaf_bytes).sum::<f64>() / rows.max(1) as f64
}

fn leaf_width(chunk: &ColumnChunkMetaData) -> f64 {
    match chunk.column_type() {
        PhysicalType::BOOLEAN => VALIDITY_BYTES,
        PhysicalType::INT32 | PhysicalType::FLOAT => 4.0,
        PhysicalType::INT64 | PhysicalType::DOUBLE | PhysicalType::INT96 => 8.0,
        PhysicalType::FIXED_LEN_BYTE_ARRAY => chunk.column_descr().type_length().into(),
        PhysicalType::BYTE_ARRAY => {
            OFFSET_BYTES + text_bytes(chunk) / chunk.num_values().max(1) as f64
        }
    }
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

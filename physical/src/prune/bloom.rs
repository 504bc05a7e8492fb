//! Bloom filter lookups that read only the 32 bytes where each value would be.
//!
//! A whole filter can be larger than the chunk that it might save reading.

use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::utils::{Guarantee, LiteralGuarantee};
use facstore_store::{Store, Traffic};
use parquet::basic::Type as PhysicalType;
use parquet::bloom_filter::Sbbf;
use parquet::schema::types::ColumnDescriptor;
use twox_hash::XxHash64;

use super::MAX_LISTED_VALUES;
use crate::column::ColumnId;
use crate::file::File;
use crate::formula::Formula;

const BLOCK_BYTES: u64 = 32;
const MAX_HEADER_BYTES: u64 = 20;
/// In Thrift, a header opens with the filter's size as field 1.
const SIZE_FIELD: u8 = 0x15;
/// It goes on to name the only choices there are: split blocks, xxHash and no compression.
const KNOWN_KIND: [u8; 13] = [0x1c, 0x1c, 0, 0, 0x1c, 0x1c, 0, 0, 0x1c, 0x1c, 0, 0, 0];

/// A test that only rows with one of these values can pass.
#[derive(Debug)]
pub(super) struct Lookup {
    column: ColumnId,
    values: Vec<ScalarValue>,
}

impl Lookup {
    pub(super) fn new(test: &Formula) -> Option<Self> {
        let listed = LiteralGuarantee::analyze(&test.expr)
            .into_iter()
            .find(|found| found.guarantee == Guarantee::In)?;
        let column = test.columns[test.schema.index_of(&listed.column.name).ok()?];
        (listed.literals.len() <= MAX_LISTED_VALUES)
            .then(|| Self { column, values: listed.literals.into_iter().collect() })
    }

    pub(super) async fn may_match(
        &self,
        source: (&Store, &Traffic),
        file: &File,
        row_group: usize,
    ) -> Result<bool> {
        let size = file.origin.size();
        let Some((start, keys)) =
            self.keys(file, row_group).filter(|(start, _)| start + MAX_HEADER_BYTES <= size)
        else {
            return Ok(true);
        };
        let read = async |ranges: Vec<_>| file.origin.read(source, &ranges).await;
        let header = read(std::iter::once(start..start + MAX_HEADER_BYTES).collect()).await?;
        let Some((bits_start, blocks)) = parse_header(&header[0], start, size) else {
            return Ok(true);
        };
        let offset = |key: &[u8]| {
            bits_start + (((XxHash64::oneshot(0, key) >> 32) * blocks) >> 32) * BLOCK_BYTES
        };
        let mut keys: Vec<_> = keys.into_iter().map(|key| (offset(&key), key)).collect();
        keys.sort();
        let found = read(keys.iter().map(|(at, _)| *at..at + BLOCK_BYTES).collect()).await?;
        // In a filter of one block, every key falls into that block.
        Ok(keys.iter().zip(found).any(|((_, key), block)| Sbbf::new(&block).check(&key[..])))
    }

    /// Where the chunk's filter starts, and the values as its writer hashed them.
    fn keys(&self, file: &File, row_group: usize) -> Option<(u64, Vec<Vec<u8>>)> {
        let column = file
            .columns
            .get(&self.column)
            .filter(|column| !column.kind.decoded.data_type().is_nested())?;
        let chunk = file.row_groups()[row_group].column(column.leaves.start);
        let start = u64::try_from(chunk.bloom_filter_offset()?).ok()?;
        let key = |value: &ScalarValue| {
            let stored = value.cast_to(column.kind.decoded.data_type()).ok()?;
            (stored.cast_to(&value.data_type()).ok()? == *value)
                .then(|| plain(&stored, chunk.column_descr()))?
        };
        Some((start, self.values.iter().map(key).collect::<Option<_>>()?))
    }
}

/// Where the bits start, and how many blocks they make.
fn parse_header(header: &[u8], start: u64, size: u64) -> Option<(u64, u64)> {
    let mut rest = header.strip_prefix(&[SIZE_FIELD])?;
    let zigzag = u32::try_from(prost::encoding::decode_varint(&mut rest).ok()?).ok()?;
    let bytes = u64::from(zigzag / 2);
    let bits_start = start + (header.len() - rest.strip_prefix(&KNOWN_KIND)?.len()) as u64;
    let sound =
        zigzag % 2 == 0 && bytes > 0 && bytes % BLOCK_BYTES == 0 && bits_start + bytes <= size;
    sound.then_some((bits_start, bytes / BLOCK_BYTES))
}

/// Parquet's plain encoding of a value, where it has only one.
fn plain(value: &ScalarValue, column: &ColumnDescriptor) -> Option<Vec<u8>> {
    use PhysicalType::{BYTE_ARRAY, DOUBLE, FIXED_LEN_BYTE_ARRAY, FLOAT, INT32, INT64};
    use ScalarValue::*;
    let number: i128 = match (value, column.physical_type()) {
        (Utf8(Some(text)), BYTE_ARRAY) => return Some(text.clone().into_bytes()),
        (Binary(Some(bytes)), BYTE_ARRAY)
        | (FixedSizeBinary(_, Some(bytes)), FIXED_LEN_BYTE_ARRAY) => {
            return Some(bytes.clone());
        }
        // Zero and NaN each have several encodings that compare equal.
        (Float32(Some(v)), FLOAT) if v.is_normal() => return Some(v.to_le_bytes().into()),
        (Float64(Some(v)), DOUBLE) if v.is_normal() => return Some(v.to_le_bytes().into()),
        (Decimal128(Some(v), ..), FIXED_LEN_BYTE_ARRAY) => {
            return Some(
                v.to_be_bytes()[16usize.checked_sub(column.type_length().try_into().ok()?)?..]
                    .into(),
            );
        }
        (Decimal128(Some(v), ..), _) => *v,
        (Int8(Some(v)), _) => (*v).into(),
        (Int16(Some(v)), _) => (*v).into(),
        (UInt8(Some(v)), _) => (*v).into(),
        (UInt16(Some(v)), _) => (*v).into(),
        (UInt32(Some(v)), _) => (*v).into(),
        (UInt64(Some(v)), _) => (*v).into(),
        (Int32(Some(v)) | Date32(Some(v)) | Time32Millisecond(Some(v)), _) => (*v).into(),
        (
            Int64(Some(v))
            | Time64Microsecond(Some(v))
            | Time64Nanosecond(Some(v))
            | TimestampMillisecond(Some(v), _)
            | TimestampMicrosecond(Some(v), _)
            | TimestampNanosecond(Some(v), _),
            _,
        ) => (*v).into(),
        _ => return None,
    };
    match column.physical_type() {
        INT32 => Some(number.to_le_bytes()[..4].into()),
        INT64 => Some(number.to_le_bytes()[..8].into()),
        _ => None,
    }
}

//! The Arrow types in which a file's columns are decoded.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::FileMetaData;

use super::ParquetError;

/// Even a NULL takes all of a fixed size.
const MAX_FIXED_BYTES: u64 = 16 << 20;

/// The writer's types, less those that only chose a memory layout (dictionaries, views, 64-bit
/// string offsets), and with INT96 in microseconds, since nanoseconds end in the year 2262.
pub(super) fn decoded_schema(file: &FileMetaData) -> Result<SchemaRef, ParquetError> {
    let parquet = file.schema_descr();
    let written = parquet_to_arrow_schema(parquet, file.key_value_metadata())
        // A stale or foreign Arrow hint does not make the Parquet types unreadable.
        .or_else(|_| parquet_to_arrow_schema(parquet, None))
        .map_err(|e| ParquetError::Unsupported(e.to_string()))?;
    if written.fields().len() != parquet.root_schema().get_fields().len() {
        return Err(ParquetError::Unsupported("it has a group without columns".into()));
    }
    let mut leaves = parquet.columns().iter().map(|column| column.physical_type());
    let fields: Vec<_> = written.fields().iter().map(|f| plain_field(f, &mut leaves)).collect();
    if let Some(field) = fields.iter().find(|field| is_too_wide(field.data_type())) {
        return Err(ParquetError::Unsupported(format!(
            "column {:?} declares values of a fixed size over the limit of {MAX_FIXED_BYTES} bytes",
            field.name()
        )));
    }
    Ok(Arc::new(Schema::new(fields)))
}

/// About the least that a value of the type takes in memory, NULL or not.
pub fn fixed_bytes(data_type: &DataType) -> u64 {
    let of = |field: &FieldRef| fixed_bytes(field.data_type());
    match data_type {
        DataType::FixedSizeBinary(len) => *len as u64,
        DataType::FixedSizeList(item, len) => of(item).saturating_mul(*len as u64),
        DataType::Struct(fields) => fields.iter().map(of).fold(0, u64::saturating_add),
        other => other.primitive_width().unwrap_or(1) as u64,
    }
}

fn is_too_wide(data_type: &DataType) -> bool {
    use DataType::*;
    fixed_bytes(data_type) > MAX_FIXED_BYTES
        || match data_type {
            List(item) | FixedSizeList(item, _) | Map(item, _) => is_too_wide(item.data_type()),
            Struct(fields) => fields.iter().any(|field| is_too_wide(field.data_type())),
            _ => false,
        }
}

fn plain_field(field: &Field, leaves: &mut impl Iterator<Item = PhysicalType>) -> FieldRef {
    Arc::new(field.clone().with_data_type(plain_type(field.data_type(), leaves)))
}

fn plain_type(written: &DataType, leaves: &mut impl Iterator<Item = PhysicalType>) -> DataType {
    use DataType::*;
    match written {
        Dictionary(_, values) => plain_type(values, leaves),
        Struct(fields) => Struct(fields.iter().map(|field| plain_field(field, leaves)).collect()),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => {
            List(plain_field(item, leaves))
        }
        FixedSizeList(item, len) => FixedSizeList(plain_field(item, leaves), *len),
        Map(entries, sorted) => Map(plain_field(entries, leaves), *sorted),
        leaf => match (leaf, leaves.next()) {
            (Timestamp(_, zone), Some(PhysicalType::INT96)) => {
                Timestamp(TimeUnit::Microsecond, zone.clone())
            }
            (LargeUtf8 | Utf8View, Some(_)) => Utf8,
            (LargeBinary | BinaryView, _) => Binary,
            (Decimal32(digits, scale) | Decimal64(digits, scale), _) => Decimal128(*digits, *scale),
            _ => leaf.clone(),
        },
    }
}

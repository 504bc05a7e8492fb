//! The Arrow types that every driver can read and bind.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};

const METADATA_PREFIX: &str = "ARROW:FLIGHT:SQL:";

/// What the caller can be sent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Driver {
    /// JDBC reads large unsigned values as negative ones, so it gets a wider signed type.
    Java,
    Other,
}

impl Driver {
    pub(crate) fn of(headers: &tonic::metadata::MetadataMap) -> Self {
        let agent =
            headers.get("user-agent").and_then(|agent| agent.to_str().ok()).unwrap_or_default();
        if agent.contains("grpc-java") || agent.contains("JDBC") { Self::Java } else { Self::Other }
    }
}

/// Every column is nullable, because DataFusion's plans disagree among themselves on which are.
pub(crate) fn for_result(schema: &Schema, driver: Driver) -> SchemaRef {
    Arc::new(Schema::new(
        schema
            .fields()
            .iter()
            .map(|field| column(field, driver).with_nullable(true))
            .collect::<Vec<_>>(),
    ))
}

/// A field with the metadata from which drivers take its SQL type.
pub(crate) fn column(field: &Field, driver: Driver) -> Field {
    let data_type = readable(field.data_type(), driver);
    let mut facts = vec![("TYPE_NAME", sql_name(&data_type).to_owned())];
    if let DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) =
        data_type
    {
        facts.extend([("PRECISION", precision.to_string()), ("SCALE", scale.to_string())]);
    }
    let metadata: HashMap<_, _> =
        facts.into_iter().map(|(key, value)| (format!("{METADATA_PREFIX}{key}"), value)).collect();
    Field::new(field.name(), data_type, field.is_nullable()).with_metadata(metadata)
}

fn readable(data_type: &DataType, driver: Driver) -> DataType {
    use DataType::*;
    let child = |field: &FieldRef| {
        Arc::new(Field::new(field.name(), readable(field.data_type(), driver), true))
    };
    match data_type {
        Utf8View | LargeUtf8 => Utf8,
        BinaryView | LargeBinary => Binary,
        Float16 => Float32,
        UInt8 if driver == Driver::Java => Int16,
        UInt16 if driver == Driver::Java => Int32,
        UInt32 if driver == Driver::Java => Int64,
        UInt64 if driver == Driver::Java => Decimal128(20, 0),
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        Dictionary(_, values) => readable(values, driver),
        RunEndEncoded(_, values) => readable(values.data_type(), driver),
        // Java reads a bare offset as GMT. The instants are the same under any label.
        Timestamp(unit, Some(zone)) if zone.starts_with(['+', '-']) => {
            Timestamp(*unit, Some("UTC".into()))
        }
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => List(child(item)),
        FixedSizeList(item, len) => FixedSizeList(child(item), *len),
        Struct(fields) => Struct(fields.iter().map(child).collect()),
        Map(entries, sorted) => match entries.data_type() {
            Struct(pair) if pair.len() == 2 => {
                let key = Field::new("key", readable(pair[0].data_type(), driver), false);
                let value = Field::new("value", readable(pair[1].data_type(), driver), true);
                Map(Arc::new(Field::new_struct("entries", vec![key, value], false)), *sorted)
            }
            _ => data_type.clone(),
        },
        other => other.clone(),
    }
}

/// JDBC writes whatever it is given into these types without scaling or checking it.
pub(crate) fn for_parameter(found: Option<DataType>) -> DataType {
    use DataType::*;
    match readable(&found.unwrap_or(Utf8), Driver::Other) {
        integer if integer.is_integer() => Int64,
        Float32 => Float64,
        Timestamp(_, zone) => Timestamp(TimeUnit::Millisecond, zone.map(|_| "UTC".into())),
        Date64 => Date32,
        Time32(_) | Time64(_) => Time32(TimeUnit::Millisecond),
        FixedSizeBinary(_) => Binary,
        Decimal256(..) | Null => Utf8,
        other => other,
    }
}

pub(crate) fn sql_name(data_type: &DataType) -> &'static str {
    use DataType::*;
    match data_type {
        Null => "NULL",
        Boolean => "BOOLEAN",
        Int8 => "TINYINT",
        Int16 => "SMALLINT",
        Int32 => "INTEGER",
        Int64 => "BIGINT",
        UInt8 => "TINYINT UNSIGNED",
        UInt16 => "SMALLINT UNSIGNED",
        UInt32 => "INTEGER UNSIGNED",
        UInt64 => "BIGINT UNSIGNED",
        Float32 => "REAL",
        Float64 => "DOUBLE",
        Decimal128(..) | Decimal256(..) => "DECIMAL",
        Utf8 => "VARCHAR",
        Binary | FixedSizeBinary(_) => "BYTEA",
        Date32 | Date64 => "DATE",
        Time32(_) | Time64(_) => "TIME",
        Timestamp(_, None) => "TIMESTAMP",
        Timestamp(_, Some(_)) => "TIMESTAMP WITH TIME ZONE",
        Interval(_) | Duration(_) => "INTERVAL",
        List(_) | FixedSizeList(..) => "ARRAY",
        Struct(_) => "STRUCT",
        Map(..) => "MAP",
        _ => "OTHER",
    }
}

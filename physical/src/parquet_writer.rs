//! How facstore writes Parquet, and what its columns read back as.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::{Field, Schema, SchemaRef};
use bytes::Bytes;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use facstore_codec::parquet_file::{Footer, without_panic};
use facstore_codec::table_schema::{self, conform};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};

/// Several row groups this small fit in a block, so nearly all stay whole on one node.
const ROW_GROUP_ROWS: usize = 128 << 10;
const ROW_GROUP_BYTES: usize = 16 << 20;

/// The page index is on by default. Snappy, because decoding is what queries wait for.
pub(crate) fn properties() -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
}

pub(crate) fn writer(schema: &SchemaRef) -> parquet::errors::Result<ArrowWriter<Vec<u8>>> {
    ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties().build()))
}

/// The shape and the schema of a table for rows of `schema`: what a file of them reads back as.
pub(crate) fn columns_of(schema: &SchemaRef) -> Result<(Bytes, SchemaRef)> {
    if schema.fields().is_empty() {
        return plan_err!("a table needs at least one column");
    }
    let read_back = |schema: &SchemaRef| {
        // Some types are refused only once there is a row.
        let nulls = schema.fields().iter().map(|field| new_null_array(field.data_type(), 1));
        let one_row = || -> Result<()> {
            let row = RecordBatch::try_new(all_nullable(schema), nulls.collect())?;
            Ok(writer(&row.schema())?.write(&row)?)
        };
        without_panic(one_row)?.map_err(|error| error.to_string())?;
        let empty_file =
            without_panic(|| writer(schema)?.into_inner())?.map_err(|error| error.to_string())?;
        let shape = table_schema::shape(
            &Footer::inspect(Bytes::from(empty_file)).map_err(|error| error.to_string())?.0,
            "",
        );
        let stored = table_schema::merge([&shape[..]]).map_err(|error| error.to_string())?;
        Ok::<_, String>((shape.into(), Arc::new(stored)))
    };
    read_back(schema).map_err(|cause| {
        match schema
            .fields()
            .iter()
            .find(|field| read_back(&Arc::new(Schema::new([Arc::clone(field)]))).is_err())
        {
            Some(field) => plan_datafusion_err!(
                "Parquet cannot hold column {:?} of type {}",
                field.name(),
                field.data_type()
            ),
            None => plan_datafusion_err!("these columns cannot make a table: {cause}"),
        }
    })
}

pub(crate) fn all_nullable(schema: &Schema) -> SchemaRef {
    let fields = schema
        .fields()
        .iter()
        .map(|field| Field::new(field.name(), field.data_type().clone(), true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// The first columns of `batch` in the types of `schema`.
pub(crate) fn fitted(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = schema.fields().iter().zip(batch.columns()).map(|(field, column)| {
        if !field.is_nullable() && column.logical_null_count() > 0 {
            return plan_err!("column {:?} cannot be NULL", field.name());
        }
        conform(column, field.data_type())
            .map_err(|error| plan_datafusion_err!("column {:?}: {error}", field.name()))
    });
    Ok(RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?)
}

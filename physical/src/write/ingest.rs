//! Bulk loading of Arrow data.

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use facstore_catalog::{CatalogError, IfExists, TableChange};
use facstore_codec::parquet_file::fixed_bytes;
use facstore_codec::table_schema::{conform, match_fields};
use futures::TryStreamExt;

use super::files::Files;
use super::resolve;
use crate::column::batch_rows;
use crate::context::Context;
use crate::external;
use crate::parquet_writer::{all_nullable, columns_of};

pub struct Ingest {
    pub schema: String,
    pub table: String,
    pub create_if_missing: bool,
    pub if_exists: IfExists,
    pub batches: SendableRecordBatchStream,
}

pub(crate) async fn ingest(
    context: &Context,
    Ingest { schema, table, create_if_missing, if_exists, mut batches }: Ingest,
) -> Result<u64> {
    let store = &context.shared.store;
    let names = store.catalog().names().await.map_err(external)?;
    let name = resolve(&names, &TableReference::bare(table), &schema)?;
    let exists = names.tables.contains(&name);
    let appended_to =
        if if_exists == IfExists::Append { context.snapshot(&name).await? } else { None };
    let (change, stored) = match appended_to {
        Some((snapshot, _)) => {
            let (columns, stored) = (columns_of(&snapshot.schema)?.0, snapshot.schema.clone());
            (TableChange::Write { snapshot, columns, remove: Vec::new() }, stored)
        }
        None if exists && if_exists == IfExists::Fail => {
            return Err(external(CatalogError::Taken(format!("table {name}"))));
        }
        None if !exists && !create_if_missing => {
            return Err(external(CatalogError::Missing(format!("table {name}"))));
        }
        None => {
            let (columns, stored) = columns_of(&batches.schema())?;
            (TableChange::Create { name: name.clone(), columns, if_exists, location: None }, stored)
        }
    };

    let given = batches.schema();
    let sources = match_fields(stored.fields(), given.fields());
    if let Some(extra) = (0..given.fields().len()).find(|at| !sources.contains(&Some(*at))) {
        return plan_err!("table {name} has no column {:?}", given.field(extra).name());
    }
    let mut files = Files::new(store, &name, stored.clone());
    let lenient = all_nullable(&stored);
    let part_rows = batch_rows(fixed_bytes(&DataType::Struct(stored.fields().clone())) as f64);
    while let Some(batch) = batches.try_next().await? {
        // In parts, since columns that take no bytes here may be wide in the table.
        for start in (0..batch.num_rows()).step_by(part_rows) {
            let part = batch.slice(start, part_rows.min(batch.num_rows() - start));
            files.write(&arranged(&part, &sources, &lenient)?).await?;
        }
    }
    let written = files.rows();
    files.commit(&change).await.map(|_| written)
}

/// The table's columns in order, NULL where the batch lacks one.
fn arranged(
    batch: &RecordBatch,
    sources: &[Option<usize>],
    schema: &SchemaRef,
) -> Result<RecordBatch> {
    let columns = schema.fields().iter().zip(sources).map(|(field, source)| match source {
        Some(at) => without_loss(batch.column(*at), field),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    });
    Ok(RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?)
}

/// A loader's types are guesses, such as int64 for every whole number. They are converted as long
/// as that keeps each value, and is no parse of text or reading of a number as a time.
fn without_loss(given: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let (from, to) = (given.data_type(), field.data_type());
    let refusal = || {
        plan_datafusion_err!(
            "column {:?} is {to} in the table, and cannot hold these {from} values",
            field.name()
        )
    };
    if given.logical_null_count() == given.len() {
        return Ok(new_null_array(to, given.len()));
    }
    let plain = if let DataType::Dictionary(_, values) = from { values.as_ref() } else { from };
    let kind = |t: &DataType| (t.is_numeric(), t.is_temporal(), t.is_string(), t.is_nested());
    let converted =
        conform(given, to).ok().filter(|_| kind(plain) == kind(to)).ok_or_else(refusal)?;
    let may_round = (to.is_numeric() || to.is_temporal())
        && plain != to
        && !(plain.is_floating() && to.is_floating());
    if may_round && conform(&converted, plain).ok() != conform(given, plain).ok() {
        return Err(refusal());
    }
    Ok(converted)
}

//! Rows to Parquet objects that suit the layout.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::{Field, Schema, SchemaRef};
use bytes::Bytes;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use facstore_catalog::{TableChange, TableName};
use facstore_codec::parquet_file::{Footer, without_panic};
use facstore_codec::table_schema::{self, conform};
use facstore_store::{Spool, Store, Writing};
use futures::TryStreamExt;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};

use crate::column::ColumnId;
use crate::external;

/// Several row groups this small fit in a block, so nearly all stay whole on one node.
const ROW_GROUP_ROWS: usize = 128 << 10;
const ROW_GROUP_BYTES: usize = 16 << 20;
/// About one full stripe.
pub(super) const OBJECT_BYTES: u64 = 320 << 20;

/// The page index is on by default. Snappy, because decoding is what queries wait for.
pub(crate) fn properties() -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
}

fn writer(schema: &SchemaRef) -> parquet::errors::Result<ArrowWriter<Vec<u8>>> {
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

pub(super) fn all_nullable(schema: &Schema) -> SchemaRef {
    let fields = schema
        .fields()
        .iter()
        .map(|field| Field::new(field.name(), field.data_type().clone(), true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// Where in a table new objects go.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Folder {
    pub(super) prefix: String,
    /// The columns that the folder's name gives, and its files leave out.
    pub(super) given: Vec<ColumnId>,
}

impl Folder {
    pub(super) fn top(table: &TableName) -> Self {
        Self { prefix: table.prefix(), given: Vec::new() }
    }
}

/// The new objects of one statement. None is visible before [`Self::commit`].
pub(super) struct Files<'a> {
    store: &'a Store,
    writing: Writing<'a>,
    folder: Folder,
    schema: SchemaRef,
    open: Option<(ArrowWriter<Vec<u8>>, Spool)>,
    /// Set while the rows are to take the place of one object.
    key: Option<String>,
    rows: u64,
}

impl<'a> Files<'a> {
    pub(super) fn new(store: &'a Store, table: &TableName, schema: SchemaRef) -> Self {
        Self {
            store,
            writing: store.begin_writing(),
            folder: Folder::top(table),
            schema,
            open: None,
            key: None,
            rows: 0,
        }
    }

    pub(super) fn rows(&self) -> u64 {
        self.rows
    }

    /// Sends the rows that follow to this folder, and to just one object if given its key.
    pub(super) async fn send_to(&mut self, folder: Folder, key: Option<&str>) -> Result<()> {
        self.close().await?;
        (self.folder, self.key) = (folder, key.map(String::from));
        Ok(())
    }

    pub(super) async fn write_all(&mut self, mut batches: SendableRecordBatchStream) -> Result<()> {
        while let Some(batch) = batches.try_next().await? {
            self.write(&batch).await?;
        }
        Ok(())
    }

    /// Takes the table's columns by position.
    pub(super) async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let kept = (0..self.schema.fields().len()).filter(|id| !self.folder.given.contains(id));
        let batch = fitted(batch, &self.schema)?.project(&kept.collect::<Vec<_>>())?;
        let (writer, spool) = match &mut self.open {
            Some(open) => open,
            closed => closed
                .insert((writer(&batch.schema())?, self.store.spool().await.map_err(external)?)),
        };
        writer.write(&batch)?;
        self.rows += batch.num_rows() as u64;
        if !writer.inner().is_empty() {
            spool.write(std::mem::take(writer.inner_mut()).into()).await.map_err(external)?;
        }
        if self.key.is_none() && spool.size() >= OBJECT_BYTES {
            self.close().await?;
        }
        Ok(())
    }

    pub(super) async fn commit(mut self, change: &TableChange) -> Result<Option<u64>> {
        self.close().await?;
        self.writing.commit(change).await.map_err(external)
    }

    async fn close(&mut self) -> Result<()> {
        // Keys that sort by time keep a plain scan in the order of the writes.
        let key = self.key.take().unwrap_or_else(|| {
            format!("{}part-{}.parquet", self.folder.prefix, uuid::Uuid::now_v7().simple())
        });
        let Some((writer, mut spool)) = self.open.take() else { return Ok(()) };
        spool.write(writer.into_inner()?.into()).await.map_err(external)?;
        self.writing.add(&key, spool).await.map_err(external)
    }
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

//! Rows to Parquet objects that suit the layout.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use facstore_catalog::{TableChange, TableName};
use facstore_store::{Spool, Store, Writing};
use futures::TryStreamExt;
use parquet::arrow::ArrowWriter;

use crate::column::ColumnId;
use crate::external;
use crate::parquet_writer::{fitted, writer};

/// About one full stripe.
pub(super) const OBJECT_BYTES: u64 = 320 << 20;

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

//! The transactions that make objects appear, disappear and move.

use bytes::Bytes;
use facstore_codec::table_schema;

use crate::records::{self, Record, Shape, TableRecord, garbage_key, object_key, table_key};
use crate::{
    Attempts, Catalog, CatalogError, ObjectRecord, Result, Span, TableName, Txn, Upload, Value,
};

/// Below what etcd takes in one request.
const MAX_TABLE_RECORD_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct NewObject {
    pub record: ObjectRecord,
    /// The columns of a Parquet file, from [`table_schema::shape`].
    pub shape: Option<Bytes>,
    /// From now on, files that do not fit the table are refused.
    pub declares_table: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    /// Ends `upload` by making its object visible.
    Put {
        object: &'a NewObject,
        upload: &'a Upload,
        replace: bool,
    },
    /// Lists an object found on the nodes, whether or not it fits its table.
    Restore(&'a NewObject),
    Delete(&'a str),
}

impl Change<'_> {
    fn key(&self) -> &str {
        match self {
            Self::Put { object, .. } | Self::Restore(object) => &object.record.key,
            Self::Delete(key) => key,
        }
    }
}

impl Catalog {
    /// Applies a change atomically. Returns the object that it made garbage, if any.
    pub async fn apply(&self, change: Change<'_>) -> Result<Option<ObjectRecord>> {
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let (txn, displaced) = self.prepare(change).await?;
            if self.kv.commit(txn).await? {
                return Ok(displaced);
            }
            if let Change::Put { upload, .. } = change {
                self.check_upload(upload).await?;
            }
        }
    }

    /// Fails as putting `object` would, so that a refusal comes before its blocks are written.
    /// Returns the object that it would replace.
    pub async fn rehearse(
        &self,
        object: &NewObject,
        replace: bool,
    ) -> Result<Option<ObjectRecord>> {
        let upload = &Upload::default();
        Ok(self.prepare(Change::Put { object, upload, replace }).await?.1)
    }

    async fn prepare(&self, change: Change<'_>) -> Result<(Txn, Option<ObjectRecord>)> {
        let key = change.key();
        let table_name = TableName::of_key(key);
        let table_at = table_name.as_ref().map_or(records::TABLES.to_owned(), table_key);
        let spans = [Span::key(&object_key(key)), Span::key(&table_at)];
        let [object_found, table_found] = match change {
            Change::Restore(_) => self.read(spans).await?,
            _ => self.read_complete(spans).await?,
        };
        let old = object_found.first().map(ObjectRecord::open).transpose()?;
        let mut txn = Txn::default().expect(object_key(key), records::revision(&object_found));
        let mut new = match change {
            Change::Put { replace: false, .. } if old.is_some() => {
                return Err(CatalogError::Exists(key.into()));
            }
            Change::Put { object, upload, .. } => {
                txn = txn.expect(upload.key(), upload.revision).write(upload.key(), Value::Deleted);
                Some(object.clone())
            }
            Change::Restore(object)
                if old.as_ref().is_some_and(|old| old.id == object.record.id) =>
            {
                return Ok((txn, None));
            }
            Change::Restore(object) => Some(object.clone()),
            Change::Delete(_) if old.is_none() => return Err(CatalogError::NotFound(key.into())),
            Change::Delete(_) => None,
        };

        let old_shape = old.as_ref().and_then(|old| old.shape);
        let joining = new.as_mut().filter(|new| new.shape.is_some());
        if let Some(name) = table_name.filter(|_| old_shape.is_some() || joining.is_some()) {
            let found = records::first::<TableRecord>(&table_found)?;
            let mut table = found.map(|found| found.record).unwrap_or_default();
            if let Some(new) = joining {
                new.record.shape = new.shape.clone().map(|columns| table.add(columns));
                table.declared |= new.declares_table;
            }
            old_shape.into_iter().for_each(|id| table.remove(id));
            if let Change::Put { .. } = change {
                table.check(&name, key)?;
            }
            let value = if table.shapes.is_empty() { Value::Deleted } else { table.durable() };
            txn = txn.expect(&table_at, records::revision(&table_found)).write(table_at, value);
        }

        txn = txn.write(object_key(key), new.map_or(Value::Deleted, |new| new.record.durable()));
        if let Some(old) = &old {
            txn = txn.write(garbage_key(old.id), ().durable());
        }
        Ok((txn, old))
    }

    /// Saves new places for an object's blocks or manifests, unless its record changed since it
    /// was read.
    pub async fn relocate(&self, moved: &ObjectRecord) -> Result<bool> {
        let key = object_key(&moved.key);
        let table_at = moved.table().as_ref().map_or(records::TABLES.to_owned(), table_key);
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let [object, table] =
                self.read([Span::key(&key).keys_only(), Span::key(&table_at)]).await?;
            if records::revision(&object) != moved.revision {
                return Ok(false);
            }
            let mut txn = Txn::default().expect(&key, moved.revision).write(&key, moved.durable());
            if let Some(table) = table.first() {
                // A new revision tells coordinators that their copy of the table is out of date.
                let same = Value::Durable(table.value.to_vec());
                txn = txn.expect(&table_at, table.revision).write(&table_at, same);
            }
            if self.kv.commit(txn).await? {
                return Ok(true);
            }
        }
    }
}

impl TableRecord {
    fn add(&mut self, columns: Bytes) -> u32 {
        if let Some(shape) = self.shapes.iter_mut().find(|shape| shape.columns == columns) {
            shape.files += 1;
            return shape.id;
        }
        self.last_shape_id += 1;
        self.shapes.push(Shape { id: self.last_shape_id, files: 1, columns });
        self.last_shape_id
    }

    fn remove(&mut self, id: u32) {
        self.shapes.retain_mut(|shape| {
            shape.files = shape.files.saturating_sub((shape.id == id).into());
            shape.files > 0
        });
    }

    fn check(&self, name: &TableName, key: &str) -> Result<()> {
        if self.declared {
            table_schema::merge(self.shapes.iter().map(|shape| &shape.columns[..])).map_err(
                |e| CatalogError::DoesNotFit {
                    key: key.into(),
                    table: name.clone(),
                    conflict: e.into(),
                },
            )?;
        }
        if self.seal().len() > MAX_TABLE_RECORD_BYTES {
            return Err(CatalogError::Invalid(format!(
                "the different schemas of table {name} would exceed {MAX_TABLE_RECORD_BYTES} bytes"
            )));
        }
        Ok(())
    }
}

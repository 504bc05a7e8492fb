//! The transactions that make objects appear, disappear and move.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::records::{self, Record, TableRecord, garbage_key, object_key, table_key, view_key};
use crate::{
    Attempts, Catalog, CatalogError, ExtentKey, ObjectRecord, Result, Span, TableName, Txn, Upload,
    Value,
};

#[derive(Clone, Debug)]
pub struct NewObject {
    pub record: ObjectRecord,
    /// The columns of a Parquet file, from [`facstore_codec::table_schema::shape`].
    pub shape: Option<Bytes>,
    /// From now on, files that do not fit the table are refused.
    pub declares_table: bool,
}

/// What must hold for a put to commit.
#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub replace: bool,
    /// The key must hold an object with this ETag.
    pub etag: Option<String>,
    /// An object outside any table that must exist, and is deleted by the same commit.
    pub consumes: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    /// Ends `upload` by making its object visible.
    Put {
        object: &'a NewObject,
        upload: &'a Upload,
        condition: &'a Condition,
    },
    /// Lists an object found on the nodes, whether or not it fits its table.
    Restore(&'a NewObject),
    Delete {
        key: &'a str,
        etag: Option<&'a str>,
    },
}

impl Change<'_> {
    fn key(&self) -> &str {
        match self {
            Self::Put { object, .. } | Self::Restore(object) => &object.record.key,
            Self::Delete { key, .. } => key,
        }
    }

    fn expected_etag(&self) -> Option<&str> {
        match self {
            Self::Put { condition, .. } => condition.etag.as_deref(),
            Self::Delete { etag, .. } => *etag,
            Self::Restore(_) => None,
        }
    }
}

impl Catalog {
    /// Applies a change atomically. Returns the objects that it made garbage.
    pub async fn apply(&self, change: Change<'_>) -> Result<Vec<ObjectRecord>> {
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let (txn, displaced) = self.prepare(change).await?;
            let committed = match change {
                Change::Put { upload, .. } => self.commit_upload(txn, upload).await?,
                _ => self.commit_small(txn).await?,
            };
            if committed {
                return Ok(displaced);
            }
        }
    }

    /// Fails as putting `object` would, so that a refusal comes before its blocks are written.
    pub async fn rehearse(&self, object: &NewObject, condition: &Condition) -> Result<()> {
        self.prepare(Change::Put { object, upload: &Upload::default(), condition }).await.map(drop)
    }

    async fn prepare(&self, change: Change<'_>) -> Result<(Txn, Vec<ObjectRecord>)> {
        let key = change.key();
        if ExtentKey::is_reserved(key) {
            let message =
                format!("{key:?} is kept for copies of tables; only `optimize` changes those");
            return Err(CatalogError::Invalid(message));
        }
        let table_name = TableName::of_key(key);
        let table_at = table_name.as_ref().map_or(records::TABLES.to_owned(), table_key);
        let view_at = table_name.as_ref().map_or(records::VIEWS.to_owned(), view_key);
        let spans = [&object_key(key), &table_at, &view_at].map(|key| Span::key(key));
        let [object_found, table_found, view_found] = match change {
            Change::Restore(_) => self.read(spans).await?,
            _ => self.read_complete(spans).await?,
        };
        let old = object_found.first().map(ObjectRecord::open).transpose()?;
        let mut txn = Txn::default().expect(object_key(key), records::revision(&object_found));
        let mut garbage = Vec::new();
        if let Change::Put { condition: Condition { consumes: Some(other), .. }, .. } = change {
            let found = self.object(other).await?;
            let found = found.ok_or_else(|| CatalogError::NotFound(other.clone()))?;
            let at = object_key(other);
            txn = txn.expect(&at, found.revision).write(at, Value::Deleted);
            garbage.push(found);
        }
        match (change.expected_etag(), &old) {
            (Some(_), None) => return Err(CatalogError::NotFound(key.into())),
            (Some(etag), Some(old)) if old.etag() != etag => {
                return Err(CatalogError::Changed(key.into()));
            }
            _ => {}
        }
        let mut new = match change {
            Change::Put { condition, .. } if old.is_some() && !condition.replace => {
                return Err(CatalogError::Exists(key.into()));
            }
            Change::Put { object, .. } => Some(object.clone()),
            Change::Restore(object)
                if old.as_ref().is_some_and(|old| old.id == object.record.id) =>
            {
                return Ok((txn, garbage));
            }
            Change::Restore(object) => Some(object.clone()),
            Change::Delete { .. } if old.is_none() => {
                return Err(CatalogError::NotFound(key.into()));
            }
            Change::Delete { .. } => None,
        };

        let old_shape = old.as_ref().and_then(|old| old.shape);
        if let (Change::Restore(_), Some(new), Some(name)) = (change, &mut new, &table_name) {
            let table = records::first::<TableRecord>(&table_found)?;
            // A backup may know the name as something else. The object then joins no table.
            let is_external = table.is_some_and(|t| t.record.check_not_external(name).is_err());
            new.shape.take_if(|_| is_external || !view_found.is_empty());
        }
        let joining = new.as_mut().filter(|new| new.shape.is_some());
        if let Some(name) = table_name.filter(|_| old_shape.is_some() || joining.is_some()) {
            let found = records::first::<TableRecord>(&table_found)?;
            if !view_found.is_empty() {
                return Err(CatalogError::Invalid(format!("{name} is a view, not a table")));
            }
            let mut table = found.map_or_else(TableRecord::new, |found| found.record);
            table.check_not_external(&name)?;
            if let Some(new) = joining {
                new.record.shape = new.shape.clone().map(|columns| table.add(columns));
                table.declared |= new.declares_table;
            }
            old_shape.into_iter().for_each(|id| table.remove(id));
            if let Change::Put { .. } = change {
                table.check(&name, key)?;
            }
            txn = txn
                .expect(&table_at, records::revision(&table_found))
                .expect(view_at, 0)
                .write(table_at, table.value());
        }

        txn = txn.write(object_key(key), new.map_or(Value::Deleted, |new| new.record.durable()));
        garbage.extend(old);
        for object in &garbage {
            txn = txn.write(garbage_key(object.id), ().durable());
        }
        Ok((txn, garbage))
    }

    /// Saves new places for an object's blocks or manifests, unless its record changed since it
    /// was read.
    pub async fn relocate(&self, moved: &ObjectRecord) -> Result<bool> {
        let key = object_key(&moved.key);
        let table = moved.table().or_else(|| Some(ExtentKey::parse(&moved.key)?.table));
        let table_at = table.as_ref().map_or(records::TABLES.to_owned(), table_key);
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
            if self.commit_small(txn).await? {
                return Ok(true);
            }
        }
    }
}

/// A transaction, and the objects that it makes garbage. `None` if there is nothing to do.
pub(crate) type Prepared = Option<(Txn, Vec<ObjectRecord>)>;

pub(crate) fn removals(objects: &[ObjectRecord]) -> BTreeMap<String, Value> {
    objects
        .iter()
        .flat_map(|object| {
            [(object_key(&object.key), Value::Deleted), (garbage_key(object.id), ().durable())]
        })
        .collect()
}

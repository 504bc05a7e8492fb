//! Changes to a table as a whole. Each is atomic, however many objects it touches.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use facstore_codec::table_schema;

use crate::change::{Prepared, removals};
use crate::definitions::{IfExists, name_in};
use crate::object_record::members;
use crate::records::{
    self, OBJECTS, Record, SCHEMAS, Shape, TABLES, TableRecord, VIEWS, object_key, table_key,
    view_key,
};
use crate::staging::too_many_conditions;
use crate::{
    Attempts, Catalog, CatalogError, CopyChange, NewObject, ObjectRecord, Result, Span, Table,
    TableName, Txn, Upload, Value,
};

/// Below what etcd takes in one request.
const MAX_TABLE_RECORD_BYTES: usize = 1 << 20;

/// In each, `columns` is a shape that the table keeps even when it has no file.
#[derive(Clone, Debug)]
pub enum TableChange {
    Create {
        name: TableName,
        columns: Bytes,
        if_exists: IfExists,
        /// Set for an external table.
        location: Option<String>,
    },
    /// Fails with [`CatalogError::Conflict`] unless the table and the objects to remove are still
    /// those of the snapshot. Other objects may have come and gone.
    Write {
        snapshot: Arc<Table>,
        columns: Bytes,
        remove: Vec<Arc<ObjectRecord>>,
    },
    /// Removes whatever objects the table has by then.
    Overwrite {
        snapshot: Arc<Table>,
        columns: Bytes,
    },
    Copies(TableName, CopyChange),
    Drop(TableName),
    DropSchema {
        name: String,
        cascade: bool,
    },
}

impl Catalog {
    /// Applies `change` together with the upload's objects, and returns the objects that it
    /// removed. `None` means that there was nothing to do.
    pub async fn change_table(
        &self,
        change: &TableChange,
        added: &[NewObject],
        upload: &Upload,
    ) -> Result<Option<Vec<ObjectRecord>>> {
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let prepared = match change {
                TableChange::DropSchema { name, cascade } => {
                    self.prepare_drop_schema(name, *cascade).await?
                }
                TableChange::Copies(name, change) => {
                    self.prepare_copies(name, change, added).await?
                }
                TableChange::Create { name, .. } | TableChange::Drop(name) => {
                    self.prepare_table(name, change, added).await?
                }
                TableChange::Write { snapshot, .. } | TableChange::Overwrite { snapshot, .. } => {
                    self.prepare_table(&snapshot.name, change, added).await?
                }
            };
            let Some((txn, removed)) = prepared else { return Ok(None) };
            if self.commit_upload(txn, upload).await? {
                return Ok(Some(removed));
            }
        }
    }

    /// Every change to a table's objects rewrites the table's record, so expecting that covers them.
    async fn prepare_table(
        &self,
        name: &TableName,
        change: &TableChange,
        added: &[NewObject],
    ) -> Result<Prepared> {
        let only_adds = matches!(change, TableChange::Write { remove, .. } if remove.is_empty());
        let objects =
            Span::prefix(&object_key(&name.prefix())).limit(if only_adds { 0 } else { usize::MAX });
        let [found, view, objects] = self
            .read_complete([Span::key(&table_key(name)), Span::key(&view_key(name)), objects])
            .await?;
        if !view.is_empty() {
            return Err(CatalogError::Invalid(format!("{name} is a view, not a table")));
        }
        let mut removed = members(&objects)?;
        let existing = records::first::<TableRecord>(&found)?.map(|found| found.record);
        let location = match change {
            TableChange::Create { if_exists: IfExists::Append, .. }
            | TableChange::Write { .. }
            | TableChange::Overwrite { .. } => {
                existing.iter().try_for_each(|table| table.check_not_external(name))?;
                None
            }
            TableChange::Create { location, .. } => location.clone(),
            _ => None,
        };
        let fresh = |columns: &Bytes| TableRecord {
            own_columns: columns.clone(),
            location: location.clone(),
            ..TableRecord::new()
        };
        let mut table = match (change, existing) {
            (TableChange::Drop(_), None) => {
                return Err(CatalogError::Missing(format!("table {name}")));
            }
            (TableChange::Drop(_), Some(_)) => TableRecord::default(),
            (TableChange::Create { columns, .. }, None) => fresh(columns),
            (TableChange::Create { columns, if_exists, .. }, Some(table)) => match if_exists {
                IfExists::Fail => return Err(CatalogError::Taken(format!("table {name}"))),
                IfExists::Ignore => return Ok(None),
                IfExists::Replace => fresh(columns),
                IfExists::Append => {
                    removed.clear();
                    table
                }
            },
            (TableChange::Overwrite { snapshot, columns }, Some(table))
                if table.id == snapshot.id =>
            {
                TableRecord { id: table.id, design: table.design, ..fresh(columns) }
            }
            (TableChange::Write { snapshot, columns, remove }, Some(mut table))
                if table.id == snapshot.id =>
            {
                let ids: HashSet<_> = remove.iter().map(|object| object.id).collect();
                removed.retain(|object| ids.contains(&object.id));
                if removed.len() != ids.len() {
                    return Err(CatalogError::Conflict(name.to_string()));
                }
                let own_columns = table_schema::keeping_folders(columns, table.all_shapes());
                let own_columns =
                    own_columns.map_err(|error| CatalogError::Invalid(error.to_string()))?.into();
                removed
                    .iter()
                    .filter_map(|object| object.shape)
                    .for_each(|shape| table.remove(shape));
                TableRecord { own_columns, ..table }
            }
            _ => return Err(CatalogError::Conflict(name.to_string())),
        };

        let mut writes = removals(&removed);
        for object in added {
            let mut record = object.record.clone();
            record.shape = object.shape.clone().map(|columns| table.add(columns));
            writes.insert(object_key(&record.key), record.durable());
        }
        table.declared = true;
        table.check(name, added.first().map_or("", |first| &first.record.key))?;
        writes.insert(table_key(name), table.value());
        let txn = Txn { expect: Vec::new(), writes: writes.into_iter().collect() };
        Ok(Some((
            txn.expect(table_key(name), records::revision(&found)).expect(view_key(name), 0),
            removed,
        )))
    }

    async fn prepare_drop_schema(&self, name: &str, cascade: bool) -> Result<Prepared> {
        let [tables, views, objects] =
            [TABLES, VIEWS, OBJECTS].map(|kind| Span::prefix(&format!("{kind}{name}/")));
        let spans = [
            tables.keys_only(),
            views.keys_only(),
            objects,
            Span::key(&format!("{SCHEMAS}{name}")),
        ];
        let [tables, views, objects, schema] = self.read_complete(spans).await?;
        if let Some(inside) = tables.iter().chain(&views).find_map(name_in).filter(|_| !cascade) {
            return Err(CatalogError::Invalid(format!(
                "schema {name} still holds {inside}; use CASCADE to drop it all"
            )));
        }
        if tables.is_empty() && views.is_empty() && schema.is_empty() {
            return Err(CatalogError::Missing(format!("schema {name}")));
        }
        let removed = members(&objects)?;
        let mut writes = removals(&removed);
        writes.extend(
            [&tables, &views, &schema]
                .into_iter()
                .flatten()
                .map(|entry| (entry.key.clone(), Value::Deleted)),
        );
        let expect = tables.into_iter().map(|entry| (entry.key, entry.revision)).collect();
        let txn = Txn { expect, writes: writes.into_iter().collect() };
        too_many_conditions(&txn).map(|()| Some((txn, removed)))
    }
}

impl TableRecord {
    pub(crate) fn new() -> Self {
        Self { id: uuid::Uuid::new_v4().as_u64_pair().1, ..Self::default() }
    }

    pub(crate) fn all_shapes(&self) -> impl Iterator<Item = &[u8]> {
        let own = Some(&self.own_columns[..]).filter(|own| !own.is_empty());
        own.into_iter().chain(self.shapes.iter().map(|shape| &shape.columns[..]))
    }

    /// A table with neither files nor columns of its own is no more.
    pub(crate) fn value(&self) -> Value {
        if self.all_shapes().next().is_some() { self.durable() } else { Value::Deleted }
    }

    pub(crate) fn add(&mut self, columns: Bytes) -> u32 {
        if let Some(shape) = self.shapes.iter_mut().find(|shape| shape.columns == columns) {
            shape.files += 1;
            return shape.id;
        }
        self.last_shape_id += 1;
        self.shapes.push(Shape { id: self.last_shape_id, files: 1, columns });
        self.last_shape_id
    }

    pub(crate) fn remove(&mut self, id: u32) {
        self.shapes.retain_mut(|shape| {
            shape.files = shape.files.saturating_sub((shape.id == id).into());
            shape.files > 0
        });
    }

    pub(crate) fn check_not_external(&self, name: &TableName) -> Result<()> {
        self.location.as_ref().map_or(Ok(()), |_| Err(CatalogError::External(name.to_string())))
    }

    pub(crate) fn check(&self, name: &TableName, key: &str) -> Result<()> {
        if self.declared {
            table_schema::merge(self.all_shapes()).map_err(|e| CatalogError::DoesNotFit {
                key: key.into(),
                table: name.to_string(),
                conflict: e.into(),
            })?;
        }
        if self.seal().len() > MAX_TABLE_RECORD_BYTES {
            return Err(CatalogError::Invalid(format!(
                "the different schemas of table {name} would exceed {MAX_TABLE_RECORD_BYTES} bytes"
            )));
        }
        Ok(())
    }
}

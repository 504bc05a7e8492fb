//! Reading objects and tables.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use facstore_codec::{ObjectId, table_schema};

use crate::object_record::members;
use crate::records::{self, OBJECTS, STORE, TableRecord, object_key, table_key};
use crate::{Catalog, CatalogError, Copies, ObjectRecord, Result, Span, TableName};

/// A table as of one moment.
#[derive(Debug)]
pub struct Table {
    pub name: TableName,
    pub schema: SchemaRef,
    /// In key order.
    pub objects: Arc<[Arc<ObjectRecord>]>,
    pub copies: Copies,
    /// The objects and the copies' extents.
    pub stored: Arc<[Arc<ObjectRecord>]>,
    /// Changes whenever the schema, the objects, the copies or their places do.
    pub revision: u64,
    /// Set for an external table, which has no objects.
    pub location: Option<ExternalFiles>,
    pub(crate) id: u64,
}

/// Where an external table's files are.
#[derive(Debug)]
pub struct ExternalFiles {
    pub url: String,
    /// The table's columns as a shape, which each file must fit.
    pub columns: Bytes,
}

impl Table {
    /// A table that the catalog does not list, for a query on one object.
    pub fn of_object(name: TableName, schema: SchemaRef, object: Arc<ObjectRecord>) -> Self {
        let (objects, copies): (Arc<[_]>, _) = ([object].into(), Copies::default());
        Self {
            name,
            schema,
            stored: objects.clone(),
            objects,
            copies,
            revision: 0,
            location: None,
            id: 0,
        }
    }
}

/// Everything that gives a file on a node a reason to exist, as of one moment.
#[derive(Debug)]
pub struct References {
    pub objects: Arc<[Arc<ObjectRecord>]>,
    /// Objects being uploaded, or waiting to be collected.
    pub in_passing: HashSet<ObjectId>,
    pub needs_recovery: bool,
}

impl Catalog {
    pub async fn object(&self, key: &str) -> Result<Option<ObjectRecord>> {
        let [found] = self.read_complete([Span::key(&object_key(key))]).await?;
        found.first().map(ObjectRecord::open).transpose()
    }

    /// Up to `limit` objects whose keys start with `prefix` and sort after `after`.
    pub async fn objects(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<ObjectRecord>> {
        let span = Span::prefix(&object_key(prefix)).after(&object_key(after)).limit(limit);
        let [found] = self.read_complete([span]).await?;
        found.iter().map(ObjectRecord::open).collect()
    }

    /// Works on a catalog that awaits recovery too.
    pub async fn references(&self) -> Result<References> {
        let spans = [OBJECTS, records::UPLOADS, records::GARBAGE, STORE].map(Span::prefix);
        let [objects, uploads, garbage, store] = self.read(spans).await?;
        let needs_recovery = self.own_store(&store)?.is_none_or(|store| store.needs_recovery);
        let mut in_passing =
            crate::uploads::garbage_ids(&garbage)?.into_iter().collect::<HashSet<_>>();
        for entry in &uploads {
            in_passing.extend(crate::Upload::open(entry)?.objects);
        }
        let objects = objects.iter().map(|entry| ObjectRecord::open(entry).map(Arc::new));
        Ok(References { objects: objects.collect::<Result<_>>()?, in_passing, needs_recovery })
    }

    /// The revision that [`Self::table`] would report, for a fraction of its cost.
    pub async fn table_revision(&self, name: &TableName) -> Result<Option<u64>> {
        let [found] = self.read_complete([Span::key(&table_key(name)).keys_only()]).await?;
        Ok(found.first().map(|entry| entry.revision))
    }

    pub async fn table_schema(&self, name: &TableName) -> Result<Option<SchemaRef>> {
        let [found] = self.read_complete([Span::key(&table_key(name))]).await?;
        records::first(&found)?.map(|table| merged_schema(name, &table.record, &[])).transpose()
    }

    pub async fn table(&self, name: &TableName) -> Result<Option<Table>> {
        let [copies, extents] = Copies::spans(name);
        let spans = [
            Span::key(&table_key(name)),
            Span::prefix(&object_key(&name.prefix())),
            copies,
            extents,
        ];
        let [table, under_prefix, copies, extents] = self.read_complete(spans).await?;
        let Some(table) = records::first::<TableRecord>(&table)? else { return Ok(None) };
        let objects = members(&under_prefix)?;
        let schema = merged_schema(name, &table.record, &objects)?;
        let objects: Arc<[_]> = objects.into_iter().map(Arc::new).collect();
        let design = table.record.design.unwrap_or_default();
        let copies = Copies::of((name, &schema, &objects), design, [&copies, &extents])?;
        let columns = table.record.own_columns;
        Ok(Some(Table {
            name: name.clone(),
            schema,
            stored: objects.iter().chain(copies.extents()).cloned().collect(),
            objects,
            copies,
            location: table.record.location.map(|url| ExternalFiles { url, columns }),
            id: table.record.id,
            revision: table.revision,
        }))
    }
}

/// An error names the first of `objects` to bring the conflict.
fn merged_schema(
    name: &TableName,
    table: &TableRecord,
    objects: &[ObjectRecord],
) -> Result<SchemaRef> {
    let taken = std::cell::Cell::new(None);
    let shapes = table.all_shapes().inspect(|shape| taken.set(Some(*shape)));
    table_schema::merge(shapes).map(Arc::new).map_err(|conflict| {
        let misfit = table.shapes.iter().find(|shape| Some(&shape.columns[..]) == taken.get());
        let object = objects.iter().find(|object| object.shape == misfit.map(|shape| shape.id));
        CatalogError::Inconsistent {
            table: name.to_string(),
            key: object.map(|object| object.key.clone()),
            conflict: conflict.into(),
        }
    })
}

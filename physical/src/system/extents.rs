//! `system.extents`: the copies of optimized tables, as far as queries use them.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use facstore_catalog::{CatalogError, ExtentRecord, ObjectRecord, Table};
use facstore_store::{Store, StoreError};

use super::Columns;

struct Row<'a> {
    table: &'a Table,
    super_extent: &'a str,
    extent: &'a ExtentRecord,
    object: &'a ObjectRecord,
}

pub(super) async fn optimized_tables(store: &Store) -> Result<Vec<Arc<Table>>, StoreError> {
    let names: BTreeSet<_> =
        store.catalog().super_extents().await?.into_iter().map(|each| each.0).collect();
    let mut tables = Vec::new();
    for name in names {
        match store.open_table(&name).await {
            Err(StoreError::Catalog(CatalogError::Inconsistent { .. })) => {}
            opened => tables.extend(opened?.map(|(table, _)| table)),
        }
    }
    Ok(tables)
}

pub(super) fn of(tables: &[Arc<Table>]) -> RecordBatch {
    let mut rows = Vec::new();
    for table in tables {
        for each in &table.copies.super_extents {
            rows.extend(each.extents.iter().map(|(extent, object)| Row {
                table,
                super_extent: &each.id,
                extent,
                object,
            }));
        }
    }
    Columns::of(&rows)
        .text("table_schema", |row| Some(row.table.name.schema()))
        .text("table_name", |row| Some(row.table.name.name()))
        .text("super_extent", |row| Some(row.super_extent))
        .text("dimension", |row| {
            Some(&row.table.copies.design.dimensions.get(row.extent.dimension as usize)?.column)
        })
        .number("partition", |row| Some(row.extent.partition.into()))
        .number("rows", |row| row.object.rows)
        .number("size_bytes", |row| Some(row.object.size()))
        .number("node", |row| Some(row.object.blocks().next()?.1.0.into()))
        .text("key", |row| Some(&row.object.key))
        .finish()
}

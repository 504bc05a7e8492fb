//! Merging small objects.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::Result;
use facstore_catalog::{CatalogError, TableChange, TableName};

use super::files::{Files, OBJECT_BYTES};
use super::folders::folders_of;
use super::rewrite::read;
use crate::context::Context;
use crate::external;
use crate::parquet_writer::columns_of;
use crate::table::StoredTable;

const SMALL_OBJECT_BYTES: u64 = OBJECT_BYTES / 10;

/// Merges a table's small objects into large ones, within each folder. Returns how many it merged.
pub(crate) async fn compact(context: &Arc<Context>, typed: &str) -> Result<u64> {
    let (store, typed) = (&context.shared.store, TableName::parse(typed).map_err(external)?);
    let name = &store
        .catalog()
        .names()
        .await
        .and_then(|names| names.resolve(typed.schema(), typed.name()))
        .map_err(external)?;
    super::retrying(context, || async move {
        let table = StoredTable::open(&context.afresh(), name).await?;
        let table =
            table.ok_or_else(|| external(CatalogError::Missing(format!("table {name}"))))?;
        let snapshot = table.snapshot.clone();
        let small = snapshot.objects.iter().filter(|object| object.size() < SMALL_OBJECT_BYTES);
        let small: Vec<_> = small.cloned().collect();
        let mut by_folder = BTreeMap::<_, Vec<_>>::new();
        for (folder, object) in folders_of(&table, &small).await?.into_iter().zip(small) {
            by_folder.entry(folder).or_default().push(object);
        }
        let (mut files, mut remove) =
            (Files::new(store, name, snapshot.schema.clone()), Vec::new());
        for (folder, objects) in by_folder.into_iter().filter(|(_, objects)| objects.len() > 1) {
            files.send_to(folder, None).await?;
            files.write_all(read(&table, &context.shared.base, &objects).await?).await?;
            remove.extend(objects);
        }
        if remove.is_empty() {
            return Ok(0);
        }
        let (merged, columns) = (remove.len() as u64, columns_of(&snapshot.schema)?.0);
        files.commit(&TableChange::Write { snapshot, columns, remove }).await.map(|_| merged)
    })
    .await
}

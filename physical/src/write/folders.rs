//! Keeping rewritten rows in their `name=value` folders, where other readers expect them.

use std::sync::Arc;

use datafusion::common::Result;
use facstore_catalog::{ObjectRecord, TableName};
use facstore_codec::folders;
use facstore_codec::table_schema::match_fields;

use super::files::Folder;
use crate::column::ColumnId;
use crate::external;
use crate::table::StoredTable;

/// For each object, the folder for rows that have its folders' values.
pub(super) async fn folders_of(
    table: &StoredTable,
    objects: &[Arc<ObjectRecord>],
) -> Result<Vec<Folder>> {
    let (shared, snapshot) = (&table.context.shared, &table.snapshot);
    let mut found = Vec::new();
    for object in shared.store.load(objects).await.map_err(external)? {
        let (key, footer) = (&object.record.key, shared.footers.footer(&object)?);
        let columns = folders::columns(TableName::path_in(key), footer.schema.fields());
        let places = match_fields(snapshot.schema.fields(), &folders::fields(&columns));
        let given: Vec<ColumnId> = (0..places.len()).filter(|&id| places[id].is_some()).collect();
        // A column of the new file would hide the folder whose name differs from it only in case.
        let name = |id: ColumnId| snapshot.schema.field(id).name().to_lowercase();
        let is_clear = given
            .iter()
            .all(|&id| (0..places.len()).all(|other| other == id || name(other) != name(id)));
        found.push(match key.rfind('/').filter(|_| is_clear && !given.is_empty()) {
            Some(slash) => Folder { prefix: key[..=slash].into(), given },
            None => Folder::top(&snapshot.name),
        });
    }
    Ok(found)
}

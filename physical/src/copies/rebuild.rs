//! Writing a lost extent again.

use std::sync::Arc;

use datafusion::common::{Result, exec_err, internal_datafusion_err};
use facstore_catalog::{
    CatalogError, CopyChange, ExtentKey, ExtentRecord, ObjectRecord, SuperExtent, TableChange,
};
use facstore_store::StoreError;

use super::writer::write_copy;
use crate::context::Shared;
use crate::counters::Counters;
use crate::external;
use crate::lineage::Axis;
use crate::scan::{Reader, RowGroup, ScanExec, locate};

/// Writes the extent again, at its partition's node. False if no query would use it.
pub(crate) async fn rebuild(
    shared: &Arc<Shared>,
    old: &ObjectRecord,
    counters: Arc<Counters>,
) -> Result<bool> {
    let (store, key) = (&shared.store, ExtentKey::parse(&old.key));
    let key = key.ok_or_else(|| internal_datafusion_err!("{:?} is no extent", old.key))?;
    let change = |change: fn(String) -> CopyChange| {
        TableChange::Copies(key.table.clone(), change(key.super_extent.clone()))
    };
    let opened = match store.open_table(&key.table).await {
        // Nothing of such a table can be read, and a drain must not wait for its owner.
        Err(StoreError::Catalog(CatalogError::Inconsistent { .. })) => {
            let removed = store.begin_writing().commit(&change(CopyChange::Remove)).await;
            return removed.map(|_| false).map_err(external);
        }
        opened => opened.map_err(external)?,
    };
    let found = opened.as_ref().and_then(|(table, _)| {
        let super_extent = table.copies.super_extents.iter().find(|s| s.id == key.super_extent)?;
        let (extent, _) = super_extent.extents.iter().find(|(_, object)| object.id == old.id)?;
        Some((table, super_extent, extent))
    });
    let Some((table, super_extent, extent)) = found else {
        return store.drop_stale_copies().await.map(|()| false).map_err(external);
    };
    let reader = Reader { shared: shared.clone(), counters, schema: table.schema.clone() };
    let axes = Axis::of_copy(table, key.dimension as usize)?;
    let write = async |exec: ScanExec| {
        let mut writing = store.begin_writing();
        let rows = (&reader, reader.sorted(exec, &axes)?);
        if write_copy(&mut writing, rows, &axes, key.clone()).await? != std::slice::from_ref(extent)
        {
            return exec_err!("the rows that were found are not those that it had");
        }
        Ok(writing.commit(&change(CopyChange::Mend)).await.map_err(external)?.is_some())
    };
    if axes.len() > 1 {
        match async { write(chained(&reader, super_extent, extent, axes.len()).await?).await }.await
        {
            Ok(is_written) => return Ok(is_written),
            Err(error) => tracing::debug!(key = old.key, "turning to the originals: {error}"),
        }
    }
    let condition = axes[0].condition(&axes[0].share(extent.partition), &table.schema);
    write(reader.scan_all(super_extent.sources.clone(), reader.filter(&[condition])?).await?).await
}

/// The extent's bucket in each extent of the copy that is bucketed by its dimension.
async fn chained(
    reader: &Reader,
    of: &SuperExtent,
    lost: &ExtentRecord,
    copies: usize,
) -> Result<ScanExec> {
    let (previous, bucket) =
        ((lost.dimension + copies as u32 - 1) % copies as u32, lost.partition as usize);
    let has_rows = |extent: &ExtentRecord| {
        extent.dimension == previous && extent.bucket_rows.get(bucket).is_some_and(|rows| *rows > 0)
    };
    let (extents, objects): (Vec<_>, Vec<_>) =
        of.extents.iter().filter(|(e, _)| has_rows(e)).cloned().unzip();
    let mut exec = reader.scan_all(objects.into(), None).await?;
    let is_in_bucket = |group: &&RowGroup| {
        let file = &exec.scan.planned_files()[group.file];
        locate(&extents[group.file], file, group.number).is_some_and(|found| found.0 == bucket)
    };
    exec.row_groups = exec.row_groups.iter().filter(is_in_bucket).copied().collect();
    Ok(exec)
}

//! The rows of a lost extent: all of them for repair, or one row group's for a query that met it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt64Type;
use datafusion::common::{Result, exec_err, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use facstore_catalog::{
    CatalogError, CopyChange, ExtentKey, ExtentRecord, ObjectRecord, SuperExtent, TableChange,
};
use facstore_store::StoreError;
use futures::future::{BoxFuture, FutureExt};
use futures::{StreamExt, TryStreamExt};

use super::axis::Axis;
use super::lineage::Lineage;
use super::reader::Reader;
use super::writer::write_copy;
use crate::context::Shared;
use crate::filter::Filter;
use crate::scan::{Counters, File, RowGroup, Scan, ScanExec};
use crate::{external, malformed};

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

/// A row group's bucket, and which of that bucket's rows it has.
fn locate(extent: &ExtentRecord, file: &File, row_group: usize) -> Option<(usize, Range<u64>)> {
    let mut first: u64 = (0..row_group).map(|earlier| file.rows(earlier) as u64).sum();
    for (bucket, &rows) in extent.bucket_rows.iter().enumerate() {
        match first.checked_sub(rows) {
            Some(left) => first = left,
            None => return Some((bucket, first..first + file.rows(row_group) as u64)),
        }
    }
    None
}

/// What a scan would have had of an extent's row group, from the originals. Boxed, as it scans too.
pub(crate) fn substitute<'a>(
    (scan, lineage): (&'a Scan, &'a Lineage),
    file: &'a File,
    row_group: usize,
) -> BoxFuture<'a, Result<SendableRecordBatchStream>> {
    async move {
        let unknown = || malformed("a row group is in no bucket");
        let (extent, at) = lineage.extents.get(&file.origin.id()).ok_or_else(unknown)?;
        let (bucket, rows) = locate(extent, file, row_group).ok_or_else(unknown)?;
        let (sources, schema) = (&lineage.sources[*at], scan.request.stored_schema.clone());
        let reader =
            Reader { shared: scan.shared.clone(), counters: scan.counters.clone(), schema };
        let condition = |(axis, partition): (&Axis, u32)| {
            axis.condition(&axis.share(partition), &reader.schema)
        };
        let conditions: Vec<_> =
            lineage.axes.iter().zip([extent.partition, bucket as u32]).map(condition).collect();
        let of_bucket = reader.filter(&conditions)?;

        let mut numbers = None;
        if rows != (0..extent.bucket_rows[bucket]) {
            let keys =
                [reader.row_number()].into_iter().chain(lineage.axes.iter().map(|a| a.column));
            let exec = reader.scan(sources.clone(), keys.collect(), of_bucket.clone()).await?;
            numbers = Some(first_column(reader.sorted(exec, &lineage.axes)?, rows).await?);
        }
        let filter = Filter::all(of_bucket.into_iter().chain(scan.request.filter.clone()));
        let projection = [&scan.request.projection[..], &[reader.row_number()]].concat();
        let batches = reader.run(reader.scan(sources.clone(), projection, filter).await?)?;
        let schema = scan.row_schema.clone();
        let keep = move |mut batch: RecordBatch| {
            let found = batch.remove_column(batch.num_columns() - 1);
            let is_kept = |number| numbers.as_ref().is_none_or(|kept| kept.contains(&number));
            let kept = filter_record_batch(
                &batch,
                &BooleanArray::from_unary(found.as_primitive::<UInt64Type>(), is_kept),
            )?;
            // The query may spell the columns otherwise.
            let size =
                arrow::array::RecordBatchOptions::new().with_row_count(Some(kept.num_rows()));
            Ok(RecordBatch::try_new_with_options(schema.clone(), kept.columns().into(), &size)?)
        };
        let batches = batches.map(move |batch| keep(batch?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(scan.row_schema.clone(), batches)) as _)
    }
    .boxed()
}

/// Its values at some positions.
async fn first_column(
    mut batches: SendableRecordBatchStream,
    rows: Range<u64>,
) -> Result<HashSet<u64>> {
    let (mut found, mut next) = (HashSet::new(), 0);
    while next < rows.end
        && let Some(batch) = batches.try_next().await?
    {
        let values = (next..).zip(batch.column(0).as_primitive::<UInt64Type>().values());
        found.extend(values.filter(|(at, _)| rows.contains(at)).map(|(_, value)| value));
        next += batch.num_rows() as u64;
    }
    Ok(found)
}

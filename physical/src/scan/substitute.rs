//! The rows of a lost extent's row group, for a query that met it.

use std::collections::HashSet;
use std::ops::Range;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use facstore_catalog::ExtentRecord;
use futures::future::{BoxFuture, FutureExt};
use futures::{StreamExt, TryStreamExt};

use super::{Reader, Scan};
use crate::file::File;
use crate::filter::Filter;
use crate::lineage::{Axis, Lineage};
use crate::malformed;

/// A row group's bucket, and which of that bucket's rows it has.
pub(crate) fn locate(
    extent: &ExtentRecord,
    file: &File,
    row_group: usize,
) -> Option<(usize, Range<u64>)> {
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
pub(super) fn substitute<'a>(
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

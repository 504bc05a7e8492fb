//! DELETE and UPDATE: objects are replaced by new ones, and the others left alone.
//!
//! The condition is evaluated once, by a query for the numbers of the rows that it selects. So it
//! can hold subqueries or `random()`, and runs on the nodes like any other filter.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::UInt64Type;
use datafusion::common::{Result, internal_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, SubqueryAlias, ident};
use facstore_catalog::{ObjectRecord, TableChange};
use futures::TryStreamExt;

use super::files::{Files, Folder};
use super::folders::folders_of;
use crate::column::ColumnId;
use crate::parquet_writer::{columns_of, fitted};
use crate::planning::start;
use crate::scan::ROW_NUMBER;
use crate::table::StoredTable;

/// `input` is DataFusion's plan for the rows to delete, or for their new values.
pub(super) async fn change_rows(
    table: &StoredTable,
    state: &SessionState,
    input: LogicalPlan,
    is_update: bool,
) -> Result<u64> {
    let assigned = if is_update { assigned(&input, table) } else { Vec::new() };
    let numbered = LogicalPlanBuilder::from(with_row_numbers(input, table)?);
    let wanted = if is_update { numbered } else { numbered.project([ident(ROW_NUMBER)])? };
    let batches = start(state, &wanted.sort_by([ident(ROW_NUMBER)])?.build()?).await?;
    let mut changes = Changes { batches, waiting: None, count: 0 };

    let snapshot = &table.snapshot;
    let mut files =
        Files::new(&table.context.shared.store, &snapshot.name, snapshot.schema.clone());
    let (mut remove, mut end) = (Vec::new(), 0);
    for object in snapshot.objects.iter() {
        let rows = end..end + object.rows.unwrap_or(0);
        end = rows.end;
        if changes.peek().await?.is_none_or(|first| first >= end) {
            continue;
        }
        remove.push(object.clone());
        // An object that goes as a whole, as old ones do, is not even read.
        let kept_from = if is_update { rows.start } else { changes.skip_run(rows.clone()).await? };
        if kept_from < end {
            let folder = folders_of(table, std::slice::from_ref(object)).await?.swap_remove(0);
            match folder.given.iter().any(|id| assigned.contains(id)) {
                true => files.send_to(Folder::top(&snapshot.name), None).await?,
                false => files.send_to(folder, Some(&object.key)).await?,
            }
            let old = read(table, state, std::slice::from_ref(object)).await?;
            merge(old, rows.start, kept_from, &mut changes, is_update, &mut files).await?;
        }
    }
    if !remove.is_empty() {
        let columns = columns_of(&snapshot.schema)?.0;
        files.commit(&TableChange::Write { snapshot: snapshot.clone(), columns, remove }).await?;
    }
    Ok(changes.count)
}

/// The columns that an UPDATE may change.
fn assigned(input: &LogicalPlan, table: &StoredTable) -> Vec<ColumnId> {
    let is_kept = |id: ColumnId| {
        let LogicalPlan::Projection(list) = input else { return false };
        let value = list.expr.get(id).map(|value| value.clone().unalias());
        value.is_some_and(|v| {
            v.try_as_col().is_some_and(|c| c.name == *table.schema.field(id).name())
        })
    };
    (0..table.schema.fields().len()).filter(|&id| !is_kept(id)).collect()
}

/// Writes one object's rows, numbered from `next`, with the changes made and in their old order.
async fn merge(
    mut old: SendableRecordBatchStream,
    mut next: u64,
    kept_from: u64,
    changes: &mut Changes,
    is_update: bool,
    files: &mut Files<'_>,
) -> Result<()> {
    while let Some(batch) = old.try_next().await? {
        let rows = next..next + batch.num_rows() as u64;
        next = rows.end;
        // For each row, the batch and the position that its values come from.
        let mut picks: Vec<_> = (0..batch.num_rows())
            .map(|at| (rows.start + at as u64 >= kept_from).then_some((0, at)))
            .collect();
        let mut sources = vec![batch];
        while let Some(changed) = changes.take_below(rows.end).await? {
            for (at, number) in numbers(&changed).iter().enumerate() {
                picks[(number - rows.start) as usize] = is_update.then_some((sources.len(), at));
            }
            if is_update {
                sources.push(fitted(&changed, &sources[0].schema())?);
            }
        }
        let picks: Vec<_> = picks.into_iter().flatten().collect();
        files.write(&interleave_record_batch(&sources.iter().collect::<Vec<_>>(), &picks)?).await?;
    }
    Ok(())
}

/// The rows to change, in ascending order of their numbers, which are the last column.
struct Changes {
    batches: SendableRecordBatchStream,
    waiting: Option<RecordBatch>,
    count: u64,
}

fn numbers(batch: &RecordBatch) -> &[u64] {
    batch.column(batch.num_columns() - 1).as_primitive::<UInt64Type>().values()
}

impl Changes {
    async fn peek(&mut self) -> Result<Option<u64>> {
        while self.waiting.as_ref().is_none_or(|batch| batch.num_rows() == 0) {
            self.waiting = self.batches.try_next().await?;
            if self.waiting.is_none() {
                self.batches = Box::pin(datafusion::physical_plan::EmptyRecordBatchStream::new(
                    self.batches.schema(),
                ));
                return Ok(None);
            }
        }
        Ok(self.waiting.as_ref().map(|batch| numbers(batch)[0]))
    }

    /// The next changes, as many as `how_many` says of the numbers at hand.
    async fn take(
        &mut self,
        how_many: impl FnOnce(&[u64]) -> usize,
    ) -> Result<Option<RecordBatch>> {
        self.peek().await?;
        let Some(batch) = self.waiting.take() else { return Ok(None) };
        let count = how_many(numbers(&batch));
        self.waiting = Some(batch.slice(count, batch.num_rows() - count));
        self.count += count as u64;
        Ok((count > 0).then(|| batch.slice(0, count)))
    }

    async fn take_below(&mut self, end: u64) -> Result<Option<RecordBatch>> {
        self.take(|numbers| numbers.partition_point(|number| *number < end)).await
    }

    /// Passes over changes to the first rows of `rows`, and returns the first row that has none.
    async fn skip_run(&mut self, mut rows: Range<u64>) -> Result<u64> {
        while let Some(run) = self
            .take(|numbers| numbers.iter().zip(rows.clone()).take_while(|(a, b)| *a == b).count())
            .await?
        {
            rows.start += run.num_rows() as u64;
        }
        Ok(rows.start)
    }
}

/// The plan with the row number as one more output column.
fn with_row_numbers(plan: LogicalPlan, table: &StoredTable) -> Result<LogicalPlan> {
    let below = |input: Arc<LogicalPlan>| {
        with_row_numbers(Arc::unwrap_or_clone(input), table).map(LogicalPlanBuilder::from)
    };
    match plan {
        LogicalPlan::TableScan(scan) => LogicalPlanBuilder::scan(
            scan.table_name,
            provider_as_source(Arc::new(table.with_row_numbers())),
            None,
        )?
        .build(),
        LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) => {
            below(input)?.alias(alias)?.build()
        }
        LogicalPlan::Filter(filter) => below(filter.input)?.filter(filter.predicate)?.build(),
        LogicalPlan::Limit(limit) => below(limit.input)?
            .limit_by_expr(limit.skip.map(|e| *e), limit.fetch.map(|e| *e))?
            .build(),
        LogicalPlan::Projection(list) => {
            below(list.input)?.project(list.expr.into_iter().chain([ident(ROW_NUMBER)]))?.build()
        }
        LogicalPlan::Join(_) => {
            Err(super::unsupported("joins in UPDATE or DELETE", "use a subquery"))
        }
        other => internal_err!("unexpected {} in UPDATE or DELETE", other.display()),
    }
}

/// All rows of some of the table's objects, in order.
pub(super) async fn read(
    table: &StoredTable,
    state: &SessionState,
    objects: &[Arc<ObjectRecord>],
) -> Result<SendableRecordBatchStream> {
    let part = StoredTable { objects: objects.into(), ..table.clone() };
    start(
        state,
        &LogicalPlanBuilder::scan("objects", provider_as_source(Arc::new(part)), None)?.build()?,
    )
    .await
}

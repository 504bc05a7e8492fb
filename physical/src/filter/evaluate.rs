//! Running a filter over a row group. Nodes and the coordinator share this, so they agree.
//!
//! Rows are taken a window at a time. Each part of the filter sees only the rows that the parts
//! before it have left undecided, and the parts that decide most for their cost move to the front.

use std::collections::BTreeMap;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};
use facstore_codec::RowMask;

use super::{Filter, Hint};
use crate::column::{ColumnId, SPARSE, Source, Sources, Values, Verdicts};
use crate::formula::Formula;

/// Short, since it is run before anything is known of the parts, and may already meet a limit.
const FIRST_WINDOW_ROWS: usize = 4 << 10;
const WINDOW_ROWS: usize = 64 << 10;
const SAMPLE_ROWS: usize = 1 << 10;
/// A hint that passes more than this share sits out some windows.
const USELESS_HINT_SHARE: f64 = 0.8;
const RESTED_WINDOWS: u32 = 7;

/// One walk over some rows of a row group.
pub(crate) struct Pass<'a> {
    root: Step,
    inputs: Inputs<'a>,
}

#[derive(Clone, Copy)]
struct Inputs<'a> {
    sources: &'a Sources,
    rows: &'a RowMask,
}

struct Step {
    work: Work,
    /// For a row, relative to looking up a key.
    cost: f64,
    /// The share of its rows that passed when it last ran.
    share: f64,
    resting: u32,
}

enum Work {
    Known(RowMask),
    /// Tests that are run together on the same arrays.
    Tests(Filter, Vec<ColumnId>, Verdicts),
    Join {
        and: bool,
        steps: Vec<Step>,
    },
}

impl<'a> Pass<'a> {
    pub(crate) fn new(filter: &Filter, sources: &'a Sources, rows: &'a RowMask) -> Self {
        Self { root: Step::new(filter, sources), inputs: Inputs { sources, rows } }
    }

    fn is_streamed(&self) -> bool {
        self.inputs.sources.values().any(Source::is_streamed)
    }

    /// The share of some rows in the middle that pass, where that is cheap to find out.
    pub(crate) fn sample(&mut self) -> Option<f64> {
        let rows = self.inputs.rows;
        if self.is_streamed() || rows.count() < 16 * SAMPLE_ROWS {
            return None;
        }
        let start = rows.end_of_next(0, rows.count() / 2);
        let open = rows.slice(start..rows.end_of_next(start, SAMPLE_ROWS));
        let inputs = Inputs { rows: &open, ..self.inputs };
        let passed = self.root.run(inputs, start, open.bits()).ok()?;
        Some(passed.count_set_bits() as f64 / open.count() as f64)
    }

    /// The first `limit` rows that pass.
    pub(crate) async fn run(mut self, limit: usize) -> Result<RowMask> {
        let rows = self.inputs.rows;
        let mut window = if self.is_streamed() { rows.rows() } else { FIRST_WINDOW_ROWS };
        let (mut passed, mut count) = (BooleanBufferBuilder::new(rows.rows()), 0);
        while passed.len() < rows.rows() && count < limit {
            let start = passed.len();
            let open = rows.bits().slice(start, window.min(rows.rows() - start));
            let bits = self.root.run(self.inputs, start, &open)?;
            count += bits.count_set_bits();
            passed.append_buffer(&bits);
            window = WINDOW_ROWS;
            tokio::task::coop::consume_budget().await;
        }
        passed.append_n(rows.rows() - passed.len(), false);
        Ok(RowMask::from(passed.finish()).first(limit))
    }
}

impl Step {
    fn new(filter: &Filter, sources: &Sources) -> Self {
        let columns: Vec<ColumnId> = filter.columns().into_iter().collect();
        let work = match filter {
            Filter::Known(mask) => Work::Known(mask.clone()),
            Filter::And(parts) | Filter::Or(parts) if filter.only_column().is_none() => {
                let and = matches!(filter, Filter::And(_));
                let mut by_column = BTreeMap::<Option<ColumnId>, Vec<Filter>>::new();
                for part in parts {
                    by_column.entry(part.only_column()).or_default().push(part.clone());
                }
                let apart = by_column.remove(&None).unwrap_or_default();
                let together = by_column.into_values().map(|tests| Filter::join(and, tests));
                let steps = together.chain(apart).map(|part| Self::new(&part, sources));
                Work::Join { and, steps: steps.collect() }
            }
            _ => Work::Tests(filter.clone(), columns.clone(), Verdicts::default()),
        };
        let of_column = |id| match sources.get(id) {
            Some(source) if source.has_only_keys() && columns.len() == 1 => 1.0,
            Some(source) if source.is_wide() => 30.0,
            _ => 3.0,
        };
        Self { work, cost: columns.iter().map(of_column).sum(), share: 0.5, resting: 0 }
    }

    /// Which of the `open` rows from `start` on pass.
    fn run(&mut self, inputs: Inputs, start: usize, open: &BooleanBuffer) -> Result<BooleanBuffer> {
        let rows = RowMask::from(open.clone());
        if rows.count() == 0 || self.resting > 0 {
            self.resting = self.resting.saturating_sub(1);
            return Ok(open.clone());
        }
        let is_hint = matches!(self.work, Work::Tests(Filter::Hint(_), ..));
        let passed = match &mut self.work {
            Work::Known(mask) => Ok(&mask.bits().slice(start, open.len()) & open),
            Work::Tests(filter, columns, verdicts) => {
                inputs.test(filter, columns, verdicts, start, &rows)
            }
            Work::Join { and, steps } => {
                let decides = |step: &Step| if *and { 1.0 - step.share } else { step.share };
                let rank = |step: &Step| step.cost / (decides(step) + 0.01);
                steps.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
                join(steps.iter_mut(), *and, open, |step, open| step.run(inputs, start, open))
            }
        };
        // A hint's failure is for the operator above to meet, if the row gets that far.
        let passed = if is_hint { passed.unwrap_or_else(|_| open.clone()) } else { passed? };
        self.share = passed.count_set_bits() as f64 / rows.count() as f64;
        if is_hint && self.share > USELESS_HINT_SHARE && start > 0 {
            self.resting = RESTED_WINDOWS;
        }
        Ok(passed)
    }
}

impl Inputs<'_> {
    fn test(
        &self,
        filter: &Filter,
        columns: &[ColumnId],
        verdicts: &Verdicts,
        start: usize,
        open: &RowMask,
    ) -> Result<BooleanBuffer> {
        let source = |id: &ColumnId| self.sources.get(id).ok_or_else(|| unread(*id));
        if let [id] = columns
            && let Some(chunk) = source(id)?.chunk()
        {
            let offered = self.rows.rows().max(open.rows());
            let expected = self.rows.count().min(open.count() * (offered / open.rows()));
            return chunk.test((start, open), (verdicts, expected), |array, open| {
                Batch { ids: columns, arrays: vec![array] }.evaluate(filter, open)
            });
        }
        // Where most rows are open, taking them all is cheaper than picking.
        let offered = match self.sources.values().any(Source::is_streamed) {
            true => open.clone(),
            false => self.whole_run(start, open).unwrap_or_else(|| open.clone()),
        };
        let values = columns.iter().map(|id| source(id)?.values(start, &offered));
        let mut values: Vec<Values> = values.collect::<Result<_>>()?;
        let mut passed = BooleanBufferBuilder::new(offered.count());
        while passed.len() < offered.count() {
            let (len, arrays) = Values::take_aligned(&mut values, offered.count() - passed.len())?;
            let of_batch = match offered.is_all() {
                true => open.bits().slice(passed.len(), len),
                false => BooleanBuffer::new_set(len),
            };
            passed.append_buffer(&Batch { ids: columns, arrays }.evaluate(filter, &of_batch)?);
        }
        Ok(offered.scatter(&passed.finish()).bits().clone())
    }

    /// All the window's rows, if many are open and no page of theirs was left unread.
    fn whole_run(&self, start: usize, open: &RowMask) -> Option<RowMask> {
        let end = start + open.rows();
        let run = (end <= self.rows.rows()).then(|| self.rows.slice(start..end))?;
        (run.is_all() && open.count() * SPARSE / 2 >= open.rows()).then_some(run)
    }
}

/// AND or OR of `parts` over the `open` rows.
///
/// A part that fails, as `10 / x > 1` may, is tried again after the others on the rows that they
/// leave undecided. So `x <> 0` guards it in whatever order the two arrive.
fn join<P>(
    parts: impl Iterator<Item = P>,
    and: bool,
    open: &BooleanBuffer,
    mut evaluate: impl FnMut(&mut P, &BooleanBuffer) -> Result<BooleanBuffer>,
) -> Result<BooleanBuffer> {
    let mut undecided = open.clone();
    let mut waiting: Vec<P> = parts.collect();
    while !waiting.is_empty() {
        let tried = waiting.len();
        let mut failure = None;
        waiting.retain_mut(|part| {
            if !undecided.has_true() {
                return false;
            }
            match evaluate(part, &undecided) {
                Ok(matched) if and => undecided = matched,
                Ok(matched) => undecided = &undecided ^ &matched,
                Err(error) => {
                    failure.get_or_insert(error);
                    return true;
                }
            }
            false
        });
        if let Some(error) = failure.filter(|_| waiting.len() == tried) {
            return Err(error);
        }
    }
    Ok(if and { undecided } else { open ^ &undecided })
}

fn unread(id: ColumnId) -> datafusion::common::DataFusionError {
    exec_datafusion_err!("column {id} was not read")
}

struct Batch<'a> {
    ids: &'a [ColumnId],
    arrays: Vec<ArrayRef>,
}

impl Batch<'_> {
    fn column(&self, id: ColumnId) -> Result<ArrayRef> {
        Ok(self.arrays[self.ids.binary_search(&id).map_err(|_| unread(id))?].clone())
    }

    fn evaluate(&self, filter: &Filter, open: &BooleanBuffer) -> Result<BooleanBuffer> {
        let part = |part: &mut &Filter, open: &BooleanBuffer| self.evaluate(part, open);
        match filter {
            Filter::Test(test) | Filter::Hint(Hint::Bound(test)) => self.test(test, open),
            Filter::Hint(Hint::Keys(id, keys)) => Ok(&keys.may_hold(&self.column(*id)?) & open),
            Filter::And(parts) => join(parts.iter(), true, open, part),
            Filter::Or(parts) => join(parts.iter(), false, open, part),
            Filter::Known(_) => Err(exec_datafusion_err!("a bitmap has no columns")),
        }
    }

    fn test(&self, test: &Formula, open: &BooleanBuffer) -> Result<BooleanBuffer> {
        let batch = test.batch(open.len(), |id| self.column(id))?;
        let outcome = test.expr.evaluate(&batch).or_else(|error| match open.has_false() {
            true => test.expr.evaluate_selection(&batch, &BooleanArray::new(open.clone(), None)),
            false => Err(error),
        })?;
        let outcome = cast(&outcome.into_array(open.len())?, &DataType::Boolean)?;
        let matched = outcome.as_boolean().values() & open;
        Ok(outcome.nulls().map_or(matched.clone(), |nulls| &matched & nulls.inner()))
    }
}

//! Running filters over decoded columns. Nodes and the coordinator share this, so they agree.

use std::collections::BTreeMap;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch, RecordBatchOptions,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{cast, filter};
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};
use facstore_codec::RowMask;

use super::{Filter, Test};
use crate::column::{ColumnId, Values, array_bytes};

/// Values of a filtered column that are saved on the way, so that it is decoded only once.
pub(crate) struct Kept {
    /// `None` once they have outgrown `room_bytes`.
    pub(crate) arrays: Option<Vec<ArrayRef>>,
    room_bytes: u64,
}

impl Kept {
    pub(crate) fn up_to(room_bytes: u64) -> Self {
        Self { arrays: Some(Vec::new()), room_bytes }
    }

    fn push(&mut self, array: &ArrayRef, verdicts: Option<&BooleanBuffer>) -> Result<()> {
        let Some(arrays) = &mut self.arrays else { return Ok(()) };
        let array = match verdicts {
            Some(verdicts) => filter(array, &BooleanArray::new(verdicts.clone(), None))?,
            None => array.clone(),
        };
        match self.room_bytes.checked_sub(array_bytes(&array)) {
            Some(room) => {
                self.room_bytes = room;
                arrays.push(array);
            }
            None => self.arrays = None,
        }
        Ok(())
    }
}

/// One walk over some rows of a row group.
pub(crate) struct Pass<'a> {
    pub(crate) filters: &'a [Filter],
    pub(crate) rows: &'a RowMask,
    /// The values of `rows` for every column that the filters read.
    pub(crate) inputs: BTreeMap<ColumnId, Values>,
    /// Whether there is one filter, and no other has a say. Then only its matches are kept, and
    /// the pass ends at `limit` of them.
    pub(crate) decisive: bool,
    pub(crate) limit: usize,
}

impl Pass<'_> {
    /// The rows that match each filter, or `None` if `give_up` said so between two batches.
    pub(crate) fn run(
        self,
        kept: &mut BTreeMap<ColumnId, Kept>,
        give_up: impl Fn(&BTreeMap<ColumnId, Kept>) -> bool,
    ) -> Result<Option<Vec<RowMask>>> {
        let filters: Vec<_> = self.filters.iter().map(|filter| within(filter, self.rows)).collect();
        let (ids, mut inputs): (Vec<_>, Vec<_>) = self.inputs.into_iter().unzip();
        let mut verdicts: Vec<_> =
            filters.iter().map(|_| BooleanBufferBuilder::new(self.rows.count())).collect();
        let limit = if self.decisive { self.limit } else { usize::MAX };
        let (mut offset, mut matches) = (0, 0);
        while offset < self.rows.count() && matches < limit {
            if give_up(kept) {
                return Ok(None);
            }
            let (len, arrays) = Values::take_aligned(&mut inputs, self.rows.count() - offset)?;
            let batch = Batch { ids: &ids, arrays, offset, len };
            let mut last = BooleanBuffer::new_set(len);
            for (filter, verdicts) in filters.iter().zip(&mut verdicts) {
                last = batch.evaluate(filter, &BooleanBuffer::new_set(len))?;
                verdicts.append_buffer(&last);
            }
            for (id, kept) in kept.iter_mut() {
                kept.push(batch.column(*id)?, self.decisive.then_some(&last))?;
            }
            offset += len;
            matches += last.count_set_bits();
        }
        Ok(Some(
            verdicts
                .iter_mut()
                .map(|bits| self.rows.scatter(&bits.finish()).first(limit))
                .collect(),
        ))
    }
}

/// The filter with its known parts counted in `rows` and not in the row group.
fn within(filter: &Filter, rows: &RowMask) -> Filter {
    let each = |parts: &[Filter]| parts.iter().map(|part| within(part, rows)).collect();
    match filter {
        Filter::Test(_) => filter.clone(),
        Filter::Known(mask) => Filter::Known(rows.gather(mask).into()),
        Filter::And(parts) => Filter::And(each(parts)),
        Filter::Or(parts) => Filter::Or(each(parts)),
    }
}

struct Batch<'a> {
    ids: &'a [ColumnId],
    arrays: Vec<ArrayRef>,
    offset: usize,
    len: usize,
}

impl Batch<'_> {
    fn column(&self, id: ColumnId) -> Result<&ArrayRef> {
        let at = self
            .ids
            .binary_search(&id)
            .map_err(|_| exec_datafusion_err!("column {id} was not read"))?;
        Ok(&self.arrays[at])
    }

    /// Which of the `open` rows match.
    ///
    /// A part that fails, as `10 / x > 1` may, is tried again after the others on the rows that
    /// they leave undecided. So `x <> 0` guards it in whatever order the two arrive.
    fn evaluate(&self, filter: &Filter, open: &BooleanBuffer) -> Result<BooleanBuffer> {
        let (parts, and) = match filter {
            Filter::Test(test) => return self.test(test, open),
            Filter::Known(mask) => return Ok(&mask.bits().slice(self.offset, self.len) & open),
            Filter::And(parts) => (parts, true),
            Filter::Or(parts) => (parts, false),
        };
        let mut undecided = open.clone();
        let mut waiting: Vec<&Filter> = parts.iter().collect();
        while !waiting.is_empty() {
            let tried = waiting.len();
            let mut failure = None;
            waiting.retain(|part| {
                if undecided.count_set_bits() == 0 {
                    return false;
                }
                match self.evaluate(part, &undecided) {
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

    fn test(&self, test: &Test, open: &BooleanBuffer) -> Result<BooleanBuffer> {
        let columns =
            test.columns.iter().map(|id| self.column(*id).cloned()).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(self.len));
        let batch = RecordBatch::try_new_with_options(test.schema.clone(), columns, &options)?;
        let outcome =
            test.expr.evaluate(&batch).or_else(|error| match open.count_set_bits() < self.len {
                true => {
                    test.expr.evaluate_selection(&batch, &BooleanArray::new(open.clone(), None))
                }
                false => Err(error),
            })?;
        let outcome = cast(&outcome.into_array(self.len)?, &DataType::Boolean)?;
        let matched = outcome.as_boolean().values() & open;
        Ok(outcome.nulls().map_or(matched.clone(), |nulls| &matched & nulls.inner()))
    }
}

//! `ORDER BY … LIMIT k` as a filter: a row group gives only the rows that can be among the first k.
//!
//! Only the sort keys are read to find them, so the other columns need k values each.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, Scalar, UInt32Array,
};
use arrow::compute::kernels::cmp::{gt_eq, lt_eq};
use arrow::compute::{
    LexicographicalComparator, SortColumn, SortOptions, concat, filter, lexsort_to_indices, take,
};
use arrow::datatypes::UInt32Type;
use datafusion::common::{Result, exec_datafusion_err};
use facstore_codec::RowMask;

use crate::column::{ColumnId, Sources, Values};
use crate::formula::Formula;

/// A larger limit is left to the sort.
pub(crate) const MAX_TOP_ROWS: usize = 50_000;
/// With more ties than this, the keys tell too little, and every row is given.
const MAX_CANDIDATES: usize = 4 * MAX_TOP_ROWS;

#[derive(Clone, Debug)]
pub(crate) struct Top {
    /// At least one.
    pub(crate) keys: Vec<(Arc<Formula>, SortOptions)>,
    pub(crate) rows: usize,
    /// Set when the sort has further keys, which may prefer any of the rows that tie on these.
    pub(crate) keeps_ties: bool,
}

impl Top {
    pub(crate) fn columns(&self) -> BTreeSet<ColumnId> {
        self.keys.iter().flat_map(|(key, _)| key.columns.iter().copied()).collect()
    }

    /// The same with only its first `keys` keys.
    pub(crate) fn shortened(&self, keys: usize) -> Self {
        let keeps_ties = self.keeps_ties || keys < self.keys.len();
        Self { keys: self.keys[..keys].to_vec(), rows: self.rows, keeps_ties }
    }

    pub(crate) async fn select(&self, sources: &Sources, rows: RowMask) -> Result<RowMask> {
        if rows.count() <= self.rows {
            return Ok(rows);
        }
        let ids: Vec<ColumnId> = self.columns().into_iter().collect();
        let unread = || exec_datafusion_err!("a sort key was not read");
        let values = ids.iter().map(|id| sources.get(id).ok_or_else(unread)?.values(0, &rows));
        let mut values: Vec<Values> = values.collect::<Result<_>>()?;
        // For each batch, the keys of the rows still in the race, then their positions in `rows`.
        let mut candidates: Vec<Vec<ArrayRef>> = Vec::new();
        let (mut done, mut count, mut room) = (0, 0, 2 * self.rows);
        let mut threshold = None;
        while done < rows.count() {
            let (len, arrays) = Values::take_aligned(&mut values, rows.count() - done)?;
            let column = |id| Ok(arrays[ids.binary_search(&id).map_err(|_| unread())?].clone());
            let key = |key: &Formula| key.expr.evaluate(&key.batch(len, column)?)?.into_array(len);
            let first = key(&self.keys[0].0)?;
            let in_race = threshold.as_ref().map(|last| self.reaches(&first, last)).transpose()?;
            if in_race.as_ref().is_none_or(|in_race| in_race.values().has_true()) {
                let mut batch = vec![first];
                self.keys[1..].iter().try_for_each(|(k, _)| key(k).map(|keys| batch.push(keys)))?;
                batch.push(Arc::new(UInt32Array::from_iter_values(
                    done as u32..(done + len) as u32,
                )));
                if let Some(in_race) = in_race {
                    batch = batch.iter().map(|a| filter(a, &in_race)).collect::<Result<_, _>>()?;
                }
                count += batch[0].len();
                candidates.push(batch);
            }
            done += len;
            if count >= room || done == rows.count() {
                let (best, last) = self.best(&candidates)?;
                (count, threshold) = (best[0].len(), last.filter(|last| last.is_valid(0)));
                (room, candidates) = (2 * count, vec![best]);
                if count > MAX_CANDIDATES {
                    return Ok(rows);
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        let mut chosen = BooleanBufferBuilder::new(rows.count());
        chosen.append_n(rows.count(), false);
        let positions = candidates[0][self.keys.len()].as_primitive::<UInt32Type>();
        positions.values().iter().for_each(|&at| chosen.set_bit(at as usize, true));
        Ok(rows.scatter(&chosen.finish()))
    }

    /// Which first keys sort no later than `last`, which is not NULL.
    fn reaches(&self, keys: &ArrayRef, last: &ArrayRef) -> Result<BooleanArray> {
        let (options, last) = (self.keys[0].1, Scalar::new(last));
        let reaches = if options.descending { gt_eq(keys, &last)? } else { lt_eq(keys, &last)? };
        let bits = match reaches.nulls() {
            None => reaches.values().clone(),
            Some(nulls) if options.nulls_first => reaches.values() | &!nulls.inner(),
            Some(nulls) => reaches.values() & nulls.inner(),
        };
        Ok(BooleanArray::new(bits, None))
    }

    /// The candidates that stay, and the first key of the last one.
    fn best(&self, candidates: &[Vec<ArrayRef>]) -> Result<(Vec<ArrayRef>, Option<ArrayRef>)> {
        let joined = |at: usize| concat(&candidates.iter().map(|b| &*b[at]).collect::<Vec<_>>());
        let all: Vec<ArrayRef> = (0..=self.keys.len()).map(joined).collect::<Result<_, _>>()?;
        let sorted_by = |(values, (_, options)): (&ArrayRef, &(_, SortOptions))| SortColumn {
            values: values.clone(),
            options: Some(*options),
        };
        let order: Vec<_> = all.iter().zip(&self.keys).map(sorted_by).collect();
        let mut kept = lexsort_to_indices(&order, Some(self.rows))?;
        let last = kept.values().last().map(|&last| last as usize);
        if let Some(last) = last.filter(|_| self.keeps_ties) {
            let comparator = LexicographicalComparator::try_new(&order)?;
            let ties_or_beats = |&row: &u32| comparator.compare(row as usize, last).is_le();
            kept = (0..all[0].len() as u32).filter(ties_or_beats).collect();
        }
        let best = all.iter().map(|array| take(array, &kept, None)).collect::<Result<_, _>>()?;
        Ok((best, last.map(|last| all[0].slice(last, 1))))
    }
}

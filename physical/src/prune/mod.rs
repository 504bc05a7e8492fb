//! Ruling out row groups and pages before any of their bytes are read.

mod bloom;
mod bounds;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{CastExpr, NegativeExpr, TryCastExpr};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use facstore_codec::RowMask;
use facstore_store::{Store, Traffic};
use futures::future::try_join_all;

use crate::column::{ColumnId, page_rows};
use crate::file::{File, PageIndex};
use crate::filter::Filter;
use crate::formula::Formula;
use bloom::Lookup;
use bounds::Containers;
pub(crate) use bounds::chunk_bounds;

/// Longer IN lists are not held against bounds or Bloom filters.
const MAX_LISTED_VALUES: usize = 100;

/// What can be said of each test of a filter without reading a chunk, by the test's address.
#[derive(Debug)]
pub(crate) struct Pruner {
    by_bounds: HashMap<usize, PruningPredicate>,
    by_bloom: HashMap<usize, Lookup>,
}

fn address(test: &Arc<Formula>) -> usize {
    Arc::as_ptr(test).addr()
}

impl Pruner {
    pub(crate) fn new(filter: &Filter) -> Self {
        let predicate = |test: &Arc<Formula>| {
            let builder = PruningPredicateBuilder::new().with_file_schema(test.schema.clone());
            let predicate =
                builder.with_max_in_list_size(MAX_LISTED_VALUES).build(test.expr.clone())?;
            keeps_order(test).then(|| (address(test), Arc::unwrap_or_clone(predicate)))
        };
        Self {
            by_bounds: filter.tests().into_iter().filter_map(predicate).collect(),
            by_bloom: filter
                .tests()
                .into_iter()
                .filter_map(|test| Some((address(test), Lookup::new(test)?)))
                .collect(),
        }
    }

    pub(crate) fn uses_bounds_for(&self, filter: &Filter) -> bool {
        filter.tests().into_iter().all(|test| self.by_bounds.contains_key(&address(test)))
    }

    /// A bit for each of these row groups of the file: whether its statistics allow a match.
    pub(crate) fn row_groups(
        &self,
        filter: &Filter,
        file: &File,
        numbers: Range<usize>,
    ) -> RowMask {
        filter.bound(&RowMask::all(numbers.len()), &|test| {
            if let Some(known) = verdict(test, |id| file.constants.get(&id).cloned(), numbers.len())
            {
                return Some(known);
            }
            let possible = self
                .by_bounds
                .get(&address(test))?
                .prune(&Containers::row_groups(test, file, numbers.clone()))
                .ok()?;
            Some(BooleanBuffer::from(possible).into())
        })
    }

    /// The rows of the pages whose statistics allow a match.
    pub(crate) fn rows_by_pages(
        &self,
        filter: &Filter,
        file: &File,
        row_group: usize,
        indexes: &BTreeMap<ColumnId, Arc<PageIndex>>,
    ) -> RowMask {
        let rows = file.rows(row_group);
        filter.bound(&RowMask::all(rows), &|test| {
            // Pages of two columns do not line up.
            let [column] = test.columns[..] else { return None };
            let (predicate, index) = (self.by_bounds.get(&address(test))?, indexes.get(&column)?);
            let possible =
                predicate.prune(&Containers::pages(test, file, row_group, index)?).ok()?;
            let mut bits = BooleanBufferBuilder::new(rows);
            page_rows(&index.pages, rows)
                .zip(possible)
                .for_each(|(page, keep)| bits.append_n(page.len(), keep));
            (bits.len() == rows).then(|| bits.finish().into())
        })
    }

    pub(crate) async fn blooms_allow(
        &self,
        filter: &Filter,
        source: (&Store, &Traffic),
        file: &File,
        row_group: usize,
    ) -> Result<bool> {
        let lookups = self.by_bloom.iter().map(|(test, lookup)| async move {
            lookup.may_match(source, file, row_group).await.map(|possible| (*test, possible))
        });
        let possible: HashMap<usize, bool> =
            try_join_all(lookups.collect::<Vec<_>>()).await?.into_iter().collect();
        let ruled_out = |test: &Arc<Formula>| {
            (possible.get(&address(test)) == Some(&false)).then(|| RowMask::none(1))
        };
        Ok(filter.bound(&RowMask::all(1), &ruled_out).is_all())
    }
}

/// All of `rows` or none, for a test whose columns each have just one `value`.
pub(crate) fn verdict(
    test: &Arc<Formula>,
    value: impl Fn(ColumnId) -> Option<ArrayRef>,
    rows: usize,
) -> Option<RowMask> {
    let values: BTreeMap<_, _> =
        test.columns.iter().map(|&id| Some((id, value(id)?))).collect::<Option<_>>()?;
    values.first_key_value()?;
    let batch = test.batch(1, |id| Ok(values[&id].clone())).ok()?;
    let outcome = test.expr.evaluate(&batch).ok()?.into_array(1).ok()?;
    let passes = outcome.is_valid(0) && outcome.as_boolean_opt()?.value(0);
    Some(if passes { RowMask::all(rows) } else { RowMask::none(rows) })
}

/// Whether the file's folders alone show that all its rows pass.
pub(crate) fn passes_whole(filter: &Filter, file: &File) -> bool {
    let surely = |test: &Arc<Formula>| {
        verdict(test, |id| file.constants.get(&id).cloned(), 1).or(Some(RowMask::none(1)))
    };
    !file.constants.is_empty() && filter.bound(&RowMask::all(1), &surely).is_all()
}

/// DataFusion applies a test's casts and signs to the bounds, which holds only if they keep order.
/// An integer cast to a boolean, or a timestamp cast to a time of day, does not.
fn keeps_order(test: &Formula) -> bool {
    use DataType::{Date32, Date64, Timestamp};
    let reorders = |part: &Arc<dyn PhysicalExpr>| {
        if !(part.is::<CastExpr>() || part.is::<TryCastExpr>()) {
            return Ok(part.is::<NegativeExpr>());
        }
        let (from, to) =
            (part.children()[0].data_type(&test.schema)?, part.data_type(&test.schema)?);
        let is_plain_time = |t: &DataType| matches!(t, Date32 | Date64 | Timestamp(_, None));
        let both = |kind: &dyn Fn(&DataType) -> bool| kind(&from) && kind(&to);
        let same_zone = matches!((&from, &to), (Timestamp(_, Some(_)), Timestamp(_, Some(_))));
        Ok(!(both(&DataType::is_numeric)
            || both(&DataType::is_string)
            || both(&is_plain_time)
            || same_zone))
    };
    matches!(test.expr.exists(reorders), Ok(false))
}

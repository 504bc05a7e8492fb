//! Filters that joins and top-k sorts hand down while the query runs.

use std::sync::{Arc, OnceLock};

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr_common::physical_expr::{
    snapshot_generation, snapshot_physical_expr,
};
use facstore_codec::KeySet;
use parking_lot::Mutex;

use super::Scan;
use crate::column::ColumnId;
use crate::file::File;
use crate::filter::{Filter, Hint};
use crate::formula::{Expr, Formula};
use crate::prune::{Pruner, chunk_bounds};

/// Keys go to another process only while they are this many times smaller than what they filter.
const LEAST_BYTES_PER_KEY_BYTE: u64 = 2;

/// Filled once a join has seen all of its build side.
pub(crate) type KeySlot = Arc<OnceLock<KeySet>>;

/// A filter on one column, before it has reached a scan.
pub(crate) enum Offer {
    Keys(KeySlot),
    /// A sort's dynamic filter, and the position of its first key in the sort's input.
    Threshold {
        expr: Expr,
        column: usize,
    },
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Hints {
    pub(crate) keys: Vec<(ColumnId, KeySlot)>,
    thresholds: Vec<Threshold>,
}

#[derive(Clone, Debug)]
struct Threshold {
    expr: Expr,
    column: usize,
    id: ColumnId,
    /// What was made of it, by its generation then.
    latest: Arc<Mutex<(u64, Option<Bound>)>>,
}

type Bound = Arc<(Filter, Pruner)>;

impl Hints {
    pub(crate) fn add(&mut self, id: ColumnId, offer: &Offer) {
        match offer {
            Offer::Keys(slot) => self.keys.push((id, slot.clone())),
            &Offer::Threshold { ref expr, column } => {
                self.thresholds.push(Threshold {
                    expr: expr.clone(),
                    column,
                    id,
                    latest: Arc::default(),
                });
            }
        }
    }

    /// The hints for a row group of `stored_bytes` as they stand now, or `None` if they rule it out.
    pub(super) fn current(
        &self,
        scan: &Scan,
        (file, row_group): (&File, usize),
        stored_bytes: u64,
    ) -> Option<Vec<Filter>> {
        let mut hints = Vec::new();
        for bound in self.thresholds.iter().filter_map(|threshold| threshold.bound(scan)) {
            let (filter, pruner) = bound.as_ref();
            pruner.row_groups(filter, file, row_group..row_group + 1).is_all().then_some(())?;
            hints.push(filter.clone());
        }
        let stays_here = scan.shared.store.is_embedded() || scan.is_in_cloud();
        for (id, keys) in self.keys.iter().filter_map(|(id, slot)| Some((*id, slot.get()?))) {
            let constant = file.constants.get(&id);
            // NULL joins with nothing.
            constant.is_none_or(|value| value.logical_null_count() == 0).then_some(())?;
            let is_ordered = KeySet::keeps_order(scan.request.table_schema.field(id).data_type());
            let bounds = is_ordered.then(|| match constant {
                Some(value) => Some([value.clone(), value.clone()]),
                None => chunk_bounds(file, file.columns.get(&id)?, row_group),
            });
            let bounds = bounds.flatten();
            let code = |at: usize| KeySet::codes(&bounds.as_ref()?[at])?.pop();
            let keys = keys.within(code(0).unwrap_or(i64::MIN)..=code(1).unwrap_or(i64::MAX))?;
            if stays_here || keys.encoded_bytes() * LEAST_BYTES_PER_KEY_BYTE <= stored_bytes {
                hints.push(Filter::Hint(Hint::Keys(id, keys)));
            }
        }
        Some(hints)
    }
}

impl Threshold {
    fn bound(&self, scan: &Scan) -> Option<Bound> {
        let generation = snapshot_generation(&self.expr);
        let mut latest = self.latest.lock();
        let make = || {
            let expr = snapshot_physical_expr(self.expr.clone()).ok()?;
            let (table, options) = (&scan.request.table_schema, &scan.request.options);
            let inputs = vec![Some(self.id); self.column + 1];
            let test = Formula::over(relaxed(&expr, self.column)?, &inputs, table, options)
                .filter(|test| test.encoded.is_some() && !test.columns.is_empty())?;
            let filter = Filter::Hint(Hint::Bound(Arc::new(test)));
            let pruner = Pruner::new(&filter);
            Some(Arc::new((filter, pruner)))
        };
        if latest.0 != generation {
            *latest = (generation, make());
        }
        latest.1.clone()
    }
}

/// What `expr` demands of one column alone. `None` is nothing.
fn relaxed(expr: &Expr, column: usize) -> Option<Expr> {
    match expr.downcast_ref::<BinaryExpr>().map(|both| (both, *both.op())) {
        Some((both, op @ (Operator::And | Operator::Or))) => {
            match (relaxed(both.left(), column), relaxed(both.right(), column)) {
                (Some(left), Some(right)) => Some(Arc::new(BinaryExpr::new(left, op, right))),
                (left, right) => left.or(right).filter(|_| op == Operator::And),
            }
        }
        _ => collect_columns(expr).iter().all(|read| read.index() == column).then(|| expr.clone()),
    }
}

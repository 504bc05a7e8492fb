//! Tells a scan that only the first rows of some order are wanted.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::offer::{offer, position};
use super::{Plan, is_round_robin, with_children};
use crate::column::number_range;
use crate::formula::{Expr, Formula};
use crate::scan::{Offer, RowGroup, ScanExec};
use crate::top::{MAX_TOP_ROWS, Top};

pub(super) fn push(plan: Plan, with_thresholds: bool) -> Result<Plan> {
    let pushed = plan.transform_down(|plan| {
        let Some(sort) = plan.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_some())
        else {
            return Ok(Transformed::no(plan));
        };
        let input = match limited_scan(sort) {
            Some(exec) => with_leaf(sort.input(), Arc::new(exec))?,
            None => sort.input().clone(),
        };
        let threshold = sort
            .dynamic_expressions_produced()
            .pop()
            .filter(|_| with_thresholds)
            .zip(position(&sort.expr().first().expr));
        let filtered = threshold
            .and_then(|(expr, column)| offer(&input, column, &Offer::Threshold { expr, column }));
        Ok(Transformed::yes(with_children(&plan, vec![filtered.unwrap_or(input)])?))
    });
    Ok(pushed?.data)
}

fn limited_scan(sort: &SortExec) -> Option<ScanExec> {
    let rows = sort.fetch().filter(|rows| (1..=MAX_TOP_ROWS).contains(rows))?;
    let below = std::iter::successors(Some(sort.input()), |plan| only_input(plan)).last()?;
    let exec = below.downcast_ref::<ScanExec>()?;
    let (scan, request) = (&exec.scan, &exec.scan.request);
    if scan.grouping.is_some() || request.limit.is_some() {
        return None;
    }
    let key = |PhysicalSortExpr { expr, options }: &PhysicalSortExpr| {
        let expr = in_terms_of_scan(expr.clone(), sort.input())?;
        let key = Formula::over(expr, &scan.projected(), &request.table_schema, &request.options)?;
        let data_type = key.expr.data_type(&key.schema).ok()?;
        let is_plain = data_type.is_primitive() || data_type.is_string() || data_type.is_binary();
        let is_plain = is_plain || data_type == arrow::datatypes::DataType::Boolean;
        (is_plain && key.encoded.is_some() && !key.columns.is_empty())
            .then(|| (Arc::new(key), *options))
    };
    let keys: Vec<_> = sort.expr().iter().map_while(key).collect();
    let first = keys.first()?.clone();
    let top = Top { keeps_ties: keys.len() < sort.expr().len(), keys, rows };
    let mut exec = exec.changed(exec.partitions(), |scan| scan.top = Some(top));
    if first.0.expr.is::<Column>() {
        best_first(&mut exec, &first.0, first.1.descending);
    }
    Some(exec)
}

/// Orders the row groups by their bounds, so that the sort's threshold soon prunes the later ones.
fn best_first(exec: &mut ScanExec, key: &Formula, descending: bool) {
    // The bound that sorts first, then the other, in ascending terms.
    let bounds = |group: &RowGroup| {
        let file = exec.scan.planned_files().get(group.file)?;
        let (low, high) = number_range(file.chunks(key.columns[0], group.number).first()?)?;
        Some((if descending { (-high, -low) } else { (low, high) }, *group))
    };
    let Some(mut groups) = exec.row_groups.iter().map(bounds).collect::<Option<Vec<_>>>() else {
        return;
    };
    groups.sort_by(|(a, _), (b, _)| a.0.total_cmp(&b.0));
    if let [((_, end_of_first), _), .., ((start_of_last, _), _)] = groups[..] {
        exec.starts_slowly = end_of_first < start_of_last;
    }
    exec.row_groups = groups.into_iter().map(|(_, group)| group).collect();
}

/// The input of an operator that gives one row for each that it takes.
fn only_input(plan: &Plan) -> Option<&Plan> {
    let merges = plan.is::<CoalescePartitionsExec>() && plan.fetch().is_none();
    (plan.is::<ProjectionExec>() || is_round_robin(plan) || merges).then(|| plan.children()[0])
}

/// An expression over the output of `plan`, rewritten over that of the scan beneath it.
pub(super) fn in_terms_of_scan(mut expr: Expr, plan: &Plan) -> Option<Expr> {
    for above in std::iter::successors(Some(plan), |plan| only_input(plan)) {
        if let Some(projection) = above.downcast_ref::<ProjectionExec>() {
            expr = projection.projection_expr().unproject_expr(&expr).ok()?;
        }
    }
    Some(expr)
}

fn with_leaf(plan: &Plan, leaf: Plan) -> Result<Plan> {
    match plan.children().first() {
        Some(input) => with_children(plan, vec![with_leaf(input, leaf)?]),
        None => Ok(leaf),
    }
}

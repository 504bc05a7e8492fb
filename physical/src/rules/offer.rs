//! Carries a run-time filter on one column down a plan, to the scans that the column comes from.
//!
//! It follows columns by position. DataFusion's own pushdown goes by name, and takes one table's
//! column for another's where a join has two of a name.

use std::sync::Arc;

use datafusion::common::{JoinSide, JoinType};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::{Plan, with_children};
use crate::formula::Expr;
use crate::scan::{Offer, ScanExec};

pub(super) fn position(expr: &Expr) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// `plan` with the scans that its `column` comes from filtered, or `None` if none can be.
pub(super) fn offer(plan: &Plan, column: usize, offered: &Offer) -> Option<Plan> {
    if let Some(exec) = plan.downcast_ref::<ScanExec>() {
        let mut column = column;
        let first = exec.scan.grouping.as_ref().map(|grouping| &grouping.aggregate.plan);
        let own = std::iter::successors(first, |plan| plan.children().first().copied());
        for step in own.filter(|step| !step.children().is_empty()) {
            column = origins(step, column, offered).first()?.1;
        }
        let id = exec.scan.projected()[column]?;
        let gives_all = exec.scan.request.limit.is_none();
        let filtered = || exec.changed(exec.partitions(), |scan| scan.hints.add(id, offered));
        return gives_all.then(|| Arc::new(filtered()) as Plan);
    }
    let mut children: Vec<Plan> = plan.children().into_iter().cloned().collect();
    let mut is_taken = false;
    for (child, column) in origins(plan, column, offered) {
        if let Some(filtered) = offer(&children[child], column, offered) {
            (children[child], is_taken) = (filtered, true);
        }
    }
    is_taken.then(|| with_children(plan, children).ok())?
}

/// The inputs' columns, each as (child, column), from which rows may be dropped by their value if
/// the output rows with that value in `column` will be dropped anyway.
fn origins(plan: &Plan, column: usize, offered: &Offer) -> Vec<(usize, usize)> {
    if plan.fetch().is_some() {
        return Vec::new();
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware) {
        let (_, origins) =
            build_join_schema(&join.left().schema(), &join.right().schema(), join.join_type());
        let origin = &origins[join.projection.as_ref().map_or(column, |kept| kept[column])];
        let Some(side) = [JoinSide::Left, JoinSide::Right].iter().position(|s| *s == origin.side)
        else {
            return Vec::new();
        };
        // A row dropped from the optional side of an outer join comes back as NULL.
        let is_optional = matches!(
            (join.join_type(), origin.side),
            (JoinType::Full, _)
                | (JoinType::Left, JoinSide::Right)
                | (JoinType::Right, JoinSide::Left)
        );
        if is_optional && !matches!(offered, Offer::Keys(_)) {
            return Vec::new();
        }
        // The other side of an equality has the same values wherever the two match.
        let is_matched =
            matches!(join.join_type(), JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi);
        let pairs = join.on().iter().map(|(left, right)| [position(left), position(right)]);
        let equal = pairs.filter(|pair| is_matched && pair[side] == Some(origin.index));
        let others = equal.filter_map(|pair| Some((1 - side, pair[1 - side]?)));
        let same_type = |&(child, at): &(usize, usize)| {
            plan.children()[child].schema().field(at).data_type()
                == plan.schema().field(column).data_type()
        };
        return std::iter::once((side, origin.index)).chain(others).filter(same_type).collect();
    }
    let below = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        position(&projection.expr()[column].expr)
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        Some(filter.projection().as_ref().map_or(column, |kept| kept[column]))
    } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        let is_plain =
            !aggregate.group_expr().has_grouping_set() && aggregate.limit_options().is_none();
        aggregate
            .group_expr()
            .expr()
            .get(column)
            .filter(|_| is_plain)
            .and_then(|key| position(&key.0))
    } else {
        let passes_on = plan.is::<RepartitionExec>()
            || plan.is::<CoalescePartitionsExec>()
            || plan.is::<CooperativeExec>();
        passes_on.then_some(column)
    };
    below.map(|column| (0, column)).into_iter().collect()
}

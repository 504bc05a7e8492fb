//! Hands the keys of a hash join's build side to the scans under its probe side.
//!
//! DataFusion's own join filter is a lookup in a private hash table once there are many keys,
//! which cannot be sent to a node.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};
use facstore_codec::KeySet;

use super::key_tap::KeyTapExec;
use super::{Plan, with_children};
use crate::formula::Expr;
use crate::scan::{KeySlot, ScanExec};

/// A whole table with more rows than this most likely has every key that the other side has.
const MAX_UNFILTERED_ROWS: usize = 100_000;

pub(super) fn push(plan: Plan) -> Result<Plan> {
    // Its joins have other keys in each round.
    if plan.is::<RecursiveQueryExec>() {
        return Ok(plan);
    }
    let mut children: Vec<Plan> = plan.children().into_iter().cloned().collect();
    let mut tapped = Vec::new();
    if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| may_filter(join)) {
        for (build, probe) in join.on() {
            let data_type = build.data_type(&join.left().schema())?;
            let is_alike = data_type == probe.data_type(&join.right().schema())?;
            let slot = KeySlot::default();
            if let Some(column) =
                position(probe).filter(|_| is_alike && KeySet::supports(&data_type))
                && let Some(filtered) = offer(&children[1], column, &slot)
            {
                children[1] = filtered;
                tapped.push((build.clone(), slot));
            }
        }
    }
    // Taps go in last, so that the search for scans never meets one.
    children = children.into_iter().map(push).collect::<Result<_>>()?;
    if !tapped.is_empty() {
        children[0] = tap(&children[0], tapped)?;
    }
    with_children(&plan, children)
}

/// Under a shuffle all keys have passed before any partition of the join is built.
fn tap(build: &Plan, keys: Vec<(Expr, KeySlot)>) -> Result<Plan> {
    if build.is::<RepartitionExec>() {
        return with_children(
            build,
            vec![Arc::new(KeyTapExec::new(build.children()[0].clone(), keys))],
        );
    }
    Ok(Arc::new(KeyTapExec::new(build.clone(), keys)))
}

/// Whether probe rows without a match make no difference, and some are likely to have none.
fn may_filter(join: &HashJoinExec) -> bool {
    use JoinType::*;
    let drops_rows = |plan: &Plan| {
        Ok(plan.is::<FilterExec>()
            || plan.fetch().is_some()
            || plan.is::<HashJoinExec>()
            || plan.downcast_ref::<ScanExec>().is_some_and(|ScanExec { scan, .. }| {
                scan.request.filter.is_some() || !scan.hints.keys.is_empty()
            }))
    };
    let is_small = || {
        let statistics =
            StatisticsContext::new().compute(join.left().as_ref(), &StatisticsArgs::new());
        statistics.is_ok_and(|s| s.num_rows.get_value().is_none_or(|n| *n <= MAX_UNFILTERED_ROWS))
    };
    matches!(join.join_type(), Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
        && join.null_equality() == NullEquality::NullEqualsNothing
        && !join.null_aware
        && (join.left().exists(drops_rows).unwrap_or(false) || is_small())
}

fn position(expr: &Expr) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// `plan` with the scans that its `column` comes from filtered, or `None` if none can be.
fn offer(plan: &Plan, column: usize, slot: &KeySlot) -> Option<Plan> {
    if let Some(exec) = plan.downcast_ref::<ScanExec>() {
        let mut column = column;
        let first = exec.scan.grouping.as_ref().map(|grouping| &grouping.aggregate.plan);
        let own = std::iter::successors(first, |plan| plan.children().first().copied());
        for step in own.filter(|step| !step.children().is_empty()) {
            column = origins(step, column).first()?.1;
        }
        let id = exec.scan.projected()[column]?;
        let gives_all = exec.scan.request.limit.is_none() && exec.scan.top.is_none();
        let filtered =
            || exec.changed(exec.partitions(), |scan| scan.hints.keys.push((id, slot.clone())));
        return gives_all.then(|| Arc::new(filtered()) as Plan);
    }
    let mut children: Vec<Plan> = plan.children().into_iter().cloned().collect();
    let mut is_taken = false;
    for (child, column) in origins(plan, column) {
        if let Some(filtered) = offer(&children[child], column, slot) {
            (children[child], is_taken) = (filtered, true);
        }
    }
    is_taken.then(|| with_children(plan, children).ok())?
}

/// The inputs' columns, each as (child, column), from which rows may be dropped by their value if
/// the output rows with that value in `column`, or with NULL, will be dropped anyway.
fn origins(plan: &Plan, column: usize) -> Vec<(usize, usize)> {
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

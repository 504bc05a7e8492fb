//! Hands the keys of a hash join's build side to the scans under its probe side.
//!
//! DataFusion's own join filter is a lookup in a private hash table once there are many keys,
//! which cannot be sent to a node.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};
use facstore_codec::KeySet;

use super::key_tap::KeyTapExec;
use super::offer::{offer, position};
use super::{Plan, with_children};
use crate::formula::Expr;
use crate::scan::{KeySlot, Offer, ScanExec};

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
                && let Some(filtered) = offer(&children[1], column, &Offer::Keys(slot.clone()))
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

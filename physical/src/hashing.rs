//! How much a plan's joins and groupings are expected to hold in memory.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};

use crate::Plan;

/// What a row takes in a hash table.
pub(crate) const HASHED_ROW_BYTES: usize = 100;

/// The most rows that an operator of the plan is expected to hold.
pub(crate) fn hashed_rows(plan: &Plan) -> usize {
    let (statistics, mut most) = (StatisticsContext::new(), 0);
    let _ = plan.apply(|operator| {
        if let Some(held) = hashed(crate::rules::untapped(operator))
            && let Ok(held) = statistics.compute(&**held, &StatisticsArgs::new())
        {
            most = most.max(*held.num_rows.get_value().unwrap_or(&0));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    most
}

/// The operator whose rows `plan` holds in memory.
pub(crate) fn hashed(plan: &Plan) -> Option<&Plan> {
    if plan.is::<HashJoinExec>() || plan.is::<SortMergeJoinExec>() {
        return plan.children().first().copied();
    }
    plan.is::<AggregateExec>().then_some(plan)
}

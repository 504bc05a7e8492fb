//! Whether a query should run across the nodes.

use datafusion::common::tree_node::TreeNode;
use datafusion::execution::SessionState;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};

use super::Plan;
use crate::context::Shared;
use crate::options::{Mode, Options};
use crate::scan::ScanExec;

/// In a join's build side or a grouping.
const LARGE_ROWS: usize = 10_000_000;
/// What such a row takes in a hash table, for a coordinator with little memory.
const HASHED_ROW_BYTES: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Choice {
    Alone,
    AloneIfItFits,
    AcrossNodes,
}

impl Choice {
    /// `plan` is the one for the coordinator alone.
    pub(super) fn of(shared: &Shared, state: &SessionState, plan: &Plan) -> Self {
        let options = Options::of(state.config_options());
        let any = |test: &dyn Fn(&Plan) -> bool| {
            plan.exists(|operator| Ok(test(crate::rules::untapped(operator)))).unwrap_or(false)
        };
        let is_barred = shared.store.is_embedded()
            || [options.pushdown, options.distribute].contains(&Mode::Never)
            // Other nodes know nothing of it.
            || options.has_time_zone;
        if is_barred || any(&stays_here) || !any(&|operator| hashed(operator).is_some()) {
            return Self::Alone;
        }
        let large = LARGE_ROWS.min(shared.limits.memory_bytes / HASHED_ROW_BYTES);
        let statistics = StatisticsContext::new();
        let is_large = |operator: &Plan| {
            let held =
                hashed(operator).map(|held| statistics.compute(&**held, &StatisticsArgs::new()));
            held.is_some_and(|held| {
                held.is_ok_and(|held| held.num_rows.get_value() >= Some(&large))
            })
        };
        // A join's keys do not cross a shuffle, and they usually save far more than more nodes do.
        let has_much_to_lose = |operator: &Plan| {
            operator.downcast_ref::<ScanExec>().is_some_and(|exec| {
                let rows: usize = exec.row_groups.iter().map(|group| group.rows).sum();
                rows >= large && !exec.scan.hints.keys.is_empty()
            })
        };
        match options.distribute == Mode::Always || (any(&is_large) && !any(&has_much_to_lose)) {
            true => Self::AcrossNodes,
            false => Self::AloneIfItFits,
        }
    }
}

/// The operator whose rows `plan` holds in memory.
fn hashed(plan: &Plan) -> Option<&Plan> {
    if plan.is::<HashJoinExec>() || plan.is::<SortMergeJoinExec>() {
        return plan.children().first().copied();
    }
    plan.is::<AggregateExec>().then_some(plan)
}

fn stays_here(plan: &Plan) -> bool {
    let is_bound = |exec: &ScanExec| {
        exec.scan.is_in_cloud()
            || exec.scan.request.filter.as_ref().is_some_and(|f| !f.is_portable())
    };
    plan.is::<RecursiveQueryExec>() || plan.downcast_ref().is_some_and(is_bound)
}

//! Whether a query should run across the nodes.

use datafusion::common::tree_node::TreeNode;
use datafusion::execution::SessionState;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;

use super::Plan;
use crate::context::Shared;
use crate::hashing::{HASHED_ROW_BYTES, hashed, hashed_rows};
use crate::options::{Mode, Options};
use crate::scan::ScanExec;
use crate::slices::SlicedExec;

/// In a join's build side or a grouping.
const LARGE_ROWS: usize = 10_000_000;
/// Slices that read less are fetched sooner than stages are set up.
const WORTH_SENDING_BYTES: u64 = 4 << 20;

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
        let hashes = |operator: &Plan| hashed(operator).is_some() || operator.is::<SlicedExec>();
        if is_barred || any(&stays_here) || !any(&hashes) {
            return Self::Alone;
        }
        let large = LARGE_ROWS.min(shared.limits.memory_bytes / HASHED_ROW_BYTES);
        let has_large_slices = |operator: &Plan| {
            operator
                .downcast_ref::<SlicedExec>()
                .is_some_and(|exec| exec.stored_bytes() >= WORTH_SENDING_BYTES)
        };
        let is_large = hashed_rows(plan) >= large || any(&has_large_slices);
        // A join's keys do not cross a shuffle, and they usually save far more than more nodes do.
        let has_much_to_lose = |operator: &Plan| {
            operator.downcast_ref::<ScanExec>().is_some_and(|exec| {
                let rows: usize = exec.row_groups.iter().map(|group| group.rows).sum();
                rows >= large && !exec.scan.hints.keys.is_empty()
            })
        };
        match options.distribute == Mode::Always || (is_large && !any(&has_much_to_lose)) {
            true => Self::AcrossNodes,
            false => Self::AloneIfItFits,
        }
    }
}

fn stays_here(plan: &Plan) -> bool {
    let is_bound = |exec: &ScanExec| {
        exec.scan.is_in_cloud()
            || exec.scan.request.filter.as_ref().is_some_and(|f| !f.is_portable())
    };
    let has_bound =
        |exec: &SlicedExec| exec.template.exists(|part| Ok(stays_here(part))).unwrap_or(true);
    plan.is::<RecursiveQueryExec>()
        || plan.downcast_ref().is_some_and(is_bound)
        || plan.downcast_ref().is_some_and(has_bound)
}

//! From a logical plan to one that runs.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;

use crate::{Plan, slices};

/// Runs a plan on this node, with the others only scanning for it.
pub(crate) async fn start(
    state: &SessionState,
    plan: &LogicalPlan,
) -> Result<SendableRecordBatchStream> {
    execute_stream(physical_plan(state, plan).await?, state.task_ctx())
}

pub(crate) async fn physical_plan(state: &SessionState, plan: &LogicalPlan) -> Result<Plan> {
    let plan = state.optimize(plan)?;
    // A query that only picks rows and columns gains nothing from partitions, as the scan works
    // ahead on its own. Without them, its rows come in the order of the files.
    let computes = |node: &LogicalPlan| {
        Ok(match node {
            LogicalPlan::Projection(list) => {
                list.expr.iter().any(|expr| expr.clone().unalias().try_as_col().is_none())
            }
            LogicalPlan::TableScan(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Values(_) => false,
            _ => true,
        })
    };
    let mut state = std::borrow::Cow::Borrowed(state);
    if !plan.exists(computes)? {
        state.to_mut().config_mut().options_mut().execution.target_partitions = 1;
    }
    let plan = slices::apply(plan, &state).await?;
    state.query_planner().create_physical_plan(&plan, state.as_ref()).await
}

//! What a distributed query's stages did, for `system.queries`.

use std::time::Duration;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::metrics::MetricValue;
use datafusion_distributed::{
    BytesCounterMetric, DistributedMetricsFormat, NetworkBoundaryExt,
    rewrite_distributed_plan_with_metrics,
};

use super::Plan;
use crate::counters::Counter;
use crate::query_log::Query;

const METRICS_WAIT: Duration = Duration::from_secs(1);

pub(super) fn stage_tasks(plan: &Plan) -> u64 {
    let own = plan.as_network_boundary().map_or(0, |boundary| boundary.input_stage().task_count());
    own as u64 + plan.children().into_iter().map(stage_tasks).sum::<u64>()
}

/// Adds to the query's figures what its stages did, if the nodes report it in time.
pub(super) async fn count_stages(query: &Query, plan: Plan) {
    let gathered =
        rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::Aggregated);
    let Ok(Ok(plan)) = tokio::time::timeout(METRICS_WAIT, gathered).await else { return };
    // What else was counted here was done by scans in the last stage, and is in the plan too.
    let known =
        [Counter::ChunksPruned, Counter::StageTasks].map(|known| (known, query.total(known)));
    query.forget_scans();
    let counters = query.new_scan();
    known.into_iter().for_each(|(counter, total)| counters.add(counter, total));
    let count = |operator: &Plan| {
        for metric in operator.metrics().unwrap_or_default().iter() {
            match metric.value() {
                MetricValue::Count { name, count } => {
                    let known = Counter::ALL.iter().find(|(_, own)| own == name);
                    known.inspect(|(counter, _)| counters.add(*counter, count.value() as u64));
                }
                MetricValue::Custom { value, .. } => {
                    let bytes = value.as_any().downcast_ref::<BytesCounterMetric>();
                    bytes.inspect(|bytes| counters.add(Counter::BytesMoved, bytes.value() as u64));
                }
                _ => {}
            }
        }
        Ok(TreeNodeRecursion::Continue)
    };
    let _ = plan.apply(count);
}

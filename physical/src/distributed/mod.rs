//! Large joins and aggregations across a cluster's nodes, on datafusion-distributed.
//!
//! A query is first planned for the coordinator alone. Only if that plan would hold large hash
//! tables is it planned again in stages.

mod codec;
mod network;
mod routing;

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::metrics::MetricValue;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext, execute_stream};
use datafusion_distributed::{
    BytesCounterMetric, DistributedExt, DistributedMetricsFormat, NetworkBoundaryExt,
    SessionStateBuilderExt, Worker, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse,
    WorkerQueryContext, rewrite_distributed_plan_with_metrics,
};
use futures::{StreamExt, TryStreamExt, stream};

use crate::context::{Context, Shared};
use crate::options::{Mode, Options};
use crate::query_log::Query;
use crate::rules;
use crate::running::{self, physical_plan};
use crate::scan::{Counter, ScanExec};
use codec::ScanCodec;
use network::Network;

/// At once from one coordinator. Further ones run on it alone.
pub(crate) const MAX_QUERIES: usize = 4;
/// In a join's build side or a grouping.
const LARGE_ROWS: usize = 10_000_000;
/// What such a row takes in a hash table, for a coordinator with little memory.
const HASHED_ROW_BYTES: usize = 100;
/// Across the nodes. After those, the coordinator runs the query alone.
const ATTEMPTS: usize = 2;
/// For the rows that one task has received from another and not yet used.
const BUFFERED_BYTES: usize = 4 << 20;
const METRICS_WAIT: Duration = Duration::from_secs(1);

type Plan = Arc<dyn ExecutionPlan>;

/// Runs the stages that other coordinators send.
pub(crate) fn worker(shared: &Arc<Shared>) -> Worker {
    let (shared, environment) = (shared.clone(), shared.base.runtime_env().clone());
    let session = move |WorkerQueryContext { builder, .. }| {
        let link = |event: WorkerPlanRewriteEvent| {
            rules::link(event.plan, event.session_config.options())
                .map(WorkerPlanRewriteEventResponse::new)
        };
        let builder =
            with_peers(builder, &shared).with_distributed_worker_plan_rewrite_handler(link);
        std::future::ready(Ok(builder.build()))
    };
    Worker::from_session_builder(session).with_runtime_env(environment)
}

fn with_peers(builder: SessionStateBuilder, shared: &Arc<Shared>) -> SessionStateBuilder {
    builder
        .with_distributed_user_codec(ScanCodec(shared.clone()))
        .with_distributed_channel_resolver(Network::new(shared))
}

pub(crate) async fn start(
    context: &Arc<Context>,
    state: Box<SessionState>,
    logical: LogicalPlan,
) -> Result<SendableRecordBatchStream> {
    let alone = physical_plan(&state, &logical).await?;
    let slot = is_worth_it(&context.shared, &state, &alone)
        .then(|| context.shared.distributed_slots.clone().try_acquire_owned().ok());
    let Some(slot) = slot.flatten() else { return execute_stream(alone, state.task_ctx()) };
    let context = context.clone();
    let started = stream::once(async move {
        for _ in 0..ATTEMPTS {
            let network = Network::new(&context.shared);
            match first_rows(&context, &state, &logical, &network).await {
                Ok(batches) => {
                    let explained = batches.or_else(move |error| {
                        let (network, _held) = (network.clone(), &slot);
                        async move { Err(network.lost_node().await.unwrap_or(error)) }
                    });
                    return Ok(explained.boxed());
                }
                Err(error) => tracing::debug!("a distributed query failed to start: {error}"),
            }
            if network.lost_node().await.is_none() {
                break;
            }
        }
        // If the fault is the query's own, this gives the error its proper kind.
        context.query.forget_scans();
        running::start(&state, &logical).await.map(StreamExt::boxed)
    });
    Ok(Box::pin(RecordBatchStreamAdapter::new(alone.schema(), started.try_flatten())))
}

fn is_worth_it(shared: &Shared, state: &SessionState, plan: &Plan) -> bool {
    let options = Options::of(state.config_options());
    // Other nodes know nothing of this session's time zone.
    let is_barred = options.pushdown == Mode::Never || options.has_time_zone;
    if shared.store.own_node().is_none() || is_barred || options.distribute == Mode::Never {
        return false;
    }
    let large = LARGE_ROWS.min(shared.limits.memory_bytes / HASHED_ROW_BYTES);
    let is_large = |plan: &Plan| {
        let is_join = plan.is::<HashJoinExec>() || plan.is::<SortMergeJoinExec>();
        let held = match plan.children().first() {
            Some(build) if is_join => build,
            _ if plan.is::<AggregateExec>() => plan,
            _ => return Ok(false),
        };
        let rows = || StatisticsContext::new().compute(held.as_ref(), &StatisticsArgs::new());
        Ok(options.distribute == Mode::Always || rows()?.num_rows.get_value() >= Some(&large))
    };
    let stays_here = |plan: &Plan| {
        let filter = plan.downcast_ref::<ScanExec>().and_then(|e| e.scan.request.filter.as_ref());
        Ok(plan.is::<RecursiveQueryExec>() || filter.is_some_and(|filter| !filter.is_portable()))
    };
    plan.exists(is_large).unwrap_or(false) && !plan.exists(stays_here).unwrap_or(true)
}

/// Returns once there is a row, or none will come. Nothing may be tried again after that.
async fn first_rows(
    context: &Context,
    state: &SessionState,
    logical: &LogicalPlan,
    network: &Network,
) -> Result<stream::BoxStream<'static, Result<arrow::array::RecordBatch>>> {
    context.query.forget_scans();
    let mut config = state.config().clone();
    // DataFusion adds no shuffle to a plan of one partition, and a shuffle is where stages are cut.
    config.options_mut().execution.target_partitions = config.target_partitions().max(2);
    let builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_config(config)
        .with_distributed_worker_connection_buffer_budget_bytes(BUFFERED_BYTES)?
        .with_physical_optimizer_rules(rules::for_stages());
    let state = routing::with_handlers(with_peers(builder, &context.shared), network.clone())
        .with_distributed_planner()
        .build();
    let plan = physical_plan(&state, logical).await?;
    let mut batches = execute_stream(plan.clone(), state.task_ctx())?
        .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
        .fuse();
    let first = batches.try_next().await?;
    let query = context.query.clone();
    let end =
        stream::once(async move { count_stages(&query, plan).await }).filter_map(async |()| None);
    Ok(stream::iter(first.map(Ok)).chain(batches).chain(end).boxed())
}

/// Adds to the query's figures what its stages did, if the nodes report it in time.
async fn count_stages(query: &Query, plan: Plan) {
    let gathered =
        rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::Aggregated);
    let Ok(Ok(plan)) = tokio::time::timeout(METRICS_WAIT, gathered).await else { return };
    // Only pruning was counted here, and what scans did in the last stage, which is in the plan too.
    let pruned = query.total(Counter::ChunksPruned);
    query.forget_scans();
    let counters = query.new_scan();
    counters.add(Counter::ChunksPruned, pruned);
    let count = |operator: &Plan| {
        if let Some(boundary) = operator.as_network_boundary() {
            counters.add(Counter::StageTasks, boundary.input_stage().task_count() as u64);
        }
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

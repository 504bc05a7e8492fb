//! Large joins and aggregations across a cluster's nodes, on datafusion-distributed.
//!
//! A query is first planned for the coordinator alone. It is planned again in stages only if that
//! plan looks too large, or runs out of memory.

mod choice;
mod codec;
mod figures;
mod network;
mod routing;
mod sliced_codec;

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result, not_impl_err};
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_distributed::{
    DistributedExt, NetworkBoundaryExt, SessionStateBuilderExt, Worker, WorkerPlanRewriteEvent,
    WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};

use crate::context::{Context, Shared};
use crate::counters::Counter;
use crate::options::{Mode, Options};
use crate::planning::{self, physical_plan};
use crate::{Plan, rules};
use choice::Choice;
use codec::ScanCodec;
use network::Network;
use sliced_codec::SlicedCodec;

/// At once from one coordinator. Further ones run on it alone.
pub(crate) const MAX_QUERIES: usize = 4;
/// Across the nodes, each time without the nodes or the copies that failed the last.
const ATTEMPTS: usize = 2;
/// For the rows that one task has received from another and not yet used.
const BUFFERED_BYTES: usize = 4 << 20;
/// A build side up to this goes to every node, where its keys can filter the scan beside it.
const BROADCAST_BYTES: usize = 64 << 20;
const BROADCAST_ROW_BYTES: usize = 32;

type Batches = BoxStream<'static, Result<RecordBatch>>;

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
        .with_distributed_user_codec(SlicedCodec(ScanCodec(shared.clone())))
        .with_distributed_channel_resolver(Network::new(shared))
}

pub(crate) async fn start(
    context: &Arc<Context>,
    state: Box<SessionState>,
    logical: LogicalPlan,
) -> Result<SendableRecordBatchStream> {
    let alone = physical_plan(&state, &logical).await?;
    let (choice, schema) = (Choice::of(&context.shared, &state, &alone), alone.schema());
    if choice == Choice::Alone {
        return execute_stream(alone, state.task_ctx());
    }
    let context = context.clone();
    let started = stream::once(async move {
        if choice == Choice::AloneIfItFits {
            return match first_row(execute_stream(alone, state.task_ctx())?).await {
                Err(error) if is_out_of_memory(&error) => {
                    across_nodes(&context, &state, &logical).await.ok_or(error)
                }
                outcome => outcome,
            };
        }
        if let Some(batches) = across_nodes(&context, &state, &logical).await {
            return Ok(batches);
        }
        // If the fault is the query's own, this gives the error its proper kind.
        context.query.forget_scans();
        planning::start(&state, &logical).await.map(StreamExt::boxed)
    });
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, started.try_flatten())))
}

fn is_out_of_memory(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

/// Returns once there is a row, or none will come. Nothing may be tried again after that.
async fn first_row(batches: SendableRecordBatchStream) -> Result<Batches> {
    let mut batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).fuse();
    let first = batches.try_next().await?;
    Ok(stream::iter(first.map(Ok)).chain(batches).boxed())
}

/// `None` if it did not get as far as its first row.
async fn across_nodes(
    context: &Context,
    state: &SessionState,
    logical: &LogicalPlan,
) -> Option<Batches> {
    let slot = context.shared.distributed_slots.clone().try_acquire_owned().ok()?;
    let mut state = Box::new(state.clone());
    for _ in 0..ATTEMPTS {
        let network = Network::new(&context.shared);
        match in_stages(context, &state, logical, &network).await {
            Ok(batches) => {
                let explained = batches.or_else(move |error| {
                    let (network, _held) = (network.clone(), &slot);
                    async move { Err(network.lost_node().await.unwrap_or(error)) }
                });
                return Some(explained.boxed());
            }
            // A slice can be too large for its node where a share of a shuffle is not.
            Err(error)
                if is_out_of_memory(&error)
                    && Options::of(state.config_options()).copies == Mode::Auto
                    && context.has_met_copies().await =>
            {
                state.config_mut().options_mut().set("facstore.copies", "never").ok()?;
                continue;
            }
            Err(error) => tracing::debug!("a distributed query failed to start: {error}"),
        }
        network.lost_node().await?;
    }
    None
}

async fn in_stages(
    context: &Context,
    state: &SessionState,
    logical: &LogicalPlan,
    network: &Network,
) -> Result<Batches> {
    context.query.forget_scans();
    let mut config = state.config().clone();
    let options = config.options_mut();
    // DataFusion adds no shuffle to a plan of one partition, and a shuffle is where stages are cut.
    options.execution.target_partitions = options.execution.target_partitions.max(2);
    let broadcast = match options.optimizer.hash_join_single_partition_threshold {
        0 => 0,
        _ => BROADCAST_BYTES.min(context.shared.limits.memory_bytes / 16),
    };
    options.optimizer.hash_join_single_partition_threshold = broadcast;
    options.optimizer.hash_join_single_partition_threshold_rows = broadcast / BROADCAST_ROW_BYTES;
    let builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_config(config)
        .with_physical_optimizer_rules(rules::for_stages());
    let state = routing::with_handlers(with_peers(builder, &context.shared), network.clone())
        .with_distributed_planner()
        .with_distributed_worker_connection_buffer_budget_bytes(BUFFERED_BYTES)?
        .build();
    let mut plan = physical_plan(&state, logical).await?;
    // The planner turns those into joins. One that is left would see only a task's share of rows.
    if plan.exists(|operator| Ok(operator.is::<ScalarSubqueryExec>()))? {
        return not_impl_err!("a scalar subquery cannot be distributed");
    }
    if !plan.exists(|operator| Ok(operator.is_network_boundary()))? {
        plan = rules::link(plan, state.config_options())?;
    }
    let batches = first_row(execute_stream(plan.clone(), state.task_ctx())?).await?;
    let query = context.query.clone();
    query.new_scan().add(Counter::StageTasks, figures::stage_tasks(&plan));
    let end = stream::once(async move { figures::count_stages(&query, plan).await });
    Ok(batches.chain(end.filter_map(async |()| None)).boxed())
}

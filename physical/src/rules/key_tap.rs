//! Notes the join keys in an operator's output as it passes.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    StatisticsArgs, StatisticsContext,
};
use facstore_codec::KeySet;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::{Plan, with_children};
use crate::formula::Expr;
use crate::scan::KeySlot;

/// With more, the join goes without a filter.
const MAX_KEYS: usize = 8 << 20;

/// Stands in its operator's place and not above it, since a stage must keep its shape for its
/// metrics to find their way back.
#[derive(Clone, Debug)]
pub(super) struct KeyTapExec {
    inner: Plan,
    keys: Vec<(Expr, KeySlot)>,
    /// `None` once finished or given up.
    seen: Arc<Mutex<Option<Seen>>>,
}

#[derive(Debug)]
struct Seen {
    /// For each key.
    codes: Vec<Vec<i64>>,
    /// For each partition.
    has_ended: Vec<bool>,
    memory: Option<MemoryReservation>,
}

/// The operator that `plan` is, or stands in for.
pub(crate) fn untapped(plan: &Plan) -> &Plan {
    plan.downcast_ref::<KeyTapExec>().map_or(plan, |tap| untapped(&tap.inner))
}

impl KeyTapExec {
    pub(super) fn new(inner: Plan, keys: Vec<(Expr, KeySlot)>) -> Self {
        let has_ended = vec![false; inner.output_partitioning().partition_count()];
        let seen = Seen { codes: vec![Vec::new(); keys.len()], has_ended, memory: None };
        Self { inner, keys, seen: Arc::new(Some(seen).into()) }
    }

    /// `None` for any trouble, after which the keys would be incomplete.
    fn note(&self, batch: &RecordBatch, context: &TaskContext) -> Option<()> {
        let codes = |(key, _): &(Expr, KeySlot)| {
            KeySet::codes(&key.evaluate(batch).ok()?.into_array(batch.num_rows()).ok()?)
        };
        let codes: Vec<_> = self.keys.iter().map(codes).collect::<Option<_>>()?;
        let mut seen = self.seen.lock();
        let seen = seen.as_mut()?;
        let register = || MemoryConsumer::new("join keys").register(context.memory_pool());
        for (all, more) in seen.codes.iter_mut().zip(codes) {
            seen.memory.get_or_insert_with(register).try_grow(size_of_val(&more[..])).ok()?;
            all.extend(more);
        }
        seen.codes.iter().all(|codes| codes.len() <= MAX_KEYS).then_some(())
    }

    fn end(&self, partition: usize) {
        let mut seen = self.seen.lock();
        seen.iter_mut().for_each(|seen| seen.has_ended[partition] = true);
        if let Some(seen) = seen.take_if(|seen| !seen.has_ended.contains(&false)) {
            for ((_, slot), codes) in self.keys.iter().zip(&seen.codes) {
                slot.get_or_init(|| KeySet::new(codes));
            }
        }
    }
}

impl DisplayAs for KeyTapExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt_as(format, f)
    }
}

impl ExecutionPlan for KeyTapExec {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.inner.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.inner.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.inner.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(with_children(&self.inner, children)?, self.keys.clone())))
    }

    /// The scans drop their filters at the same time.
    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        self.inner.clone().reset_state()
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        StatisticsContext::new().compute(self.inner.as_ref(), args)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (tap, mut batches) = (self.clone(), self.inner.execute(partition, context.clone())?);
        let tapped = stream::poll_fn(move |waker| {
            let next = std::task::ready!(batches.poll_next_unpin(waker));
            match &next {
                None => tap.end(partition),
                Some(Ok(batch)) if tap.note(batch, &context).is_some() => {}
                Some(_) => *tap.seen.lock() = None,
            }
            Poll::Ready(next)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), tapped)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.inner.metrics()
    }
}

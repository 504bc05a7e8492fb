//! The operator that runs a template for one slice after another.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, reset_plan_states};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
    StatisticsContext, displayable, execute_stream,
};
use facstore_codec::NodeId;
use futures::stream::{self, StreamExt, TryStreamExt};

use super::Plan;
use crate::counters::{Counter, Counters};
use crate::filter::Filter;
use crate::formula::Expr;
use crate::hashing::{HASHED_ROW_BYTES, hashed_rows};
use crate::lineage::Interval;
use crate::malformed;
use crate::scan::ScanExec;

/// Of the queries' memory, for the hash tables of the slices that run at once.
const MEMORY_PARTS: usize = 4;
/// A smaller partition is not cut up just to keep more cores busy.
const WORTH_SHARING_BYTES: u64 = 16 << 20;

/// A partition, or some of its ranges. Those are a few pages of each bucket, since buckets are sorted.
#[derive(Clone, Debug)]
pub(crate) struct Slice {
    pub(crate) partition: u32,
    pub(crate) share: Interval,
    /// The node with most of its bytes.
    pub(crate) home: Option<NodeId>,
    pub(crate) stored_bytes: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct SlicedExec {
    /// Its leaves are scans of copies.
    pub(crate) template: Plan,
    pub(crate) slices: Arc<[Slice]>,
    /// Where this share of the slices should run.
    pub(crate) site: Option<NodeId>,
    properties: Arc<PlanProperties>,
}

fn scans(plan: &Plan) -> Vec<&ScanExec> {
    let own = plan.downcast_ref::<ScanExec>();
    own.into_iter().chain(plan.children().into_iter().flat_map(scans)).collect()
}

fn with_scans(plan: &Plan, change: impl Fn(&ScanExec) -> Result<ScanExec>) -> Result<Plan> {
    let changed = plan.clone().transform_up(|operator| {
        Ok(match operator.downcast_ref::<ScanExec>() {
            Some(exec) => Transformed::yes(Arc::new(change(exec)?) as Plan),
            None => Transformed::no(operator),
        })
    });
    Ok(changed?.data)
}

impl SlicedExec {
    /// `None` if the template scans no copy.
    pub(super) fn plan(template: Plan, threads: usize, is_forced: bool) -> Option<Self> {
        let scans = scans(&template);
        let first = scans.first()?;
        let lineage = first.scan.request.lineage.as_ref()?;
        let (axis, mut held) = (&lineage.axes[0], BTreeMap::<_, BTreeMap<_, u64>>::new());
        for exec in &scans {
            for group in exec.row_groups.iter() {
                let node =
                    exec.scan.request.objects[group.file].blocks().next().map(|block| block.1);
                *held.entry(exec.partition_of(group)).or_default().entry(node).or_default() +=
                    group.stored_bytes;
            }
        }
        let has_uncopied = held.remove(&None).is_some();
        let total: u64 = held.values().flat_map(BTreeMap::values).sum();
        let room = first.scan.shared.limits.memory_bytes / MEMORY_PARTS / threads;
        let fillings = hashed_rows(&template) as f64 * HASHED_ROW_BYTES as f64 / room.max(1) as f64;
        let for_cores = (threads * axis.dimension.nodes.len()).div_ceil(held.len().max(1));

        let mut slices = Vec::new();
        for partition in 0..axis.partitions() {
            let by_node = held.remove(&Some(partition)).unwrap_or_default();
            if by_node.is_empty() && !has_uncopied {
                continue;
            }
            let bytes: u64 = by_node.values().sum();
            let home =
                by_node.into_iter().max_by_key(|(_, bytes)| *bytes).and_then(|(node, _)| node);
            let for_memory = (fillings * bytes as f64 / total.max(1) as f64).ceil() as usize;
            let count = for_memory.max(if is_forced || bytes > WORTH_SHARING_BYTES {
                for_cores
            } else {
                1
            });
            let shares = axis.share(partition).cut_into(count);
            let stored_bytes = bytes / shares.len() as u64;
            slices.extend(shares.into_iter().map(|share| Slice {
                partition,
                share,
                home,
                stored_bytes,
            }));
        }
        let partitions = threads.min(slices.len()).max(1);
        Some(Self::new(template.clone(), slices.into(), partitions))
    }

    pub(crate) fn new(template: Plan, slices: Arc<[Slice]>, partitions: usize) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(template.schema()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { template, slices, site: None, properties: Arc::new(properties) }
    }

    pub(crate) fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.slices.iter().map(|slice| slice.stored_bytes).sum()
    }

    /// Without the row groups that none of its slices reads.
    pub(crate) fn own_template(&self) -> Result<Plan> {
        with_scans(&self.template, |exec| {
            Ok(exec.of_partitions(|partition| self.slices.iter().any(|s| s.partition == partition)))
        })
    }
}

/// The rows of one slice. Where that is all that the row groups have, there is nothing to filter.
fn narrowed(exec: &ScanExec, slice: &Slice) -> Result<ScanExec> {
    let (scan, request) = (&exec.scan, &exec.scan.request);
    let axis =
        &request.lineage.as_ref().ok_or_else(|| malformed("only a copy has slices"))?.axes[0];
    let own = exec.of_partitions(|partition| partition == slice.partition);
    let are_extents = own.row_groups.iter().all(|group| own.partition_of(group).is_some());
    if are_extents && slice.share == axis.share(slice.partition) {
        return Ok(own);
    }
    let condition = axis.condition(&slice.share, &request.stored_schema);
    let of_slice = Filter::new(&[condition], &request.stored_schema, &scan.shared.base)?;
    let filter = Filter::all(of_slice.into_iter().chain(request.filter.clone()));
    Ok(own.changed(own.partitions(), |scan| scan.set_filter(filter)))
}

impl DisplayAs for SlicedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: slices={}, partitions={}",
            self.name(),
            self.slices.len(),
            self.partitions()
        )?;
        let template = displayable(self.template.as_ref()).indent(false).to_string();
        template.lines().try_for_each(|line| write!(f, "\n    for each: {line}"))
    }
}

impl ExecutionPlan for SlicedExec {
    fn name(&self) -> &str {
        "SlicedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    /// The template is no child, so that nothing puts a shuffle in it.
    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let whole =
            StatisticsContext::new().compute(self.template.as_ref(), &StatisticsArgs::new())?;
        Ok(Arc::new(Arc::unwrap_or_clone(whole).to_inexact()))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let own: Vec<Slice> =
            self.slices.iter().skip(partition).step_by(self.partitions()).cloned().collect();
        let template = self.template.clone();
        let run = move |slice| {
            scans(&template)
                .iter()
                .take(1)
                .for_each(|exec| exec.scan.counters.add(Counter::Slices, 1));
            let plan = reset_plan_states(with_scans(&template, |exec| narrowed(exec, &slice))?)?;
            execute_stream(plan, context.clone())
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::iter(own).map(run).try_flatten(),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let counters: Vec<&Counters> =
            scans(&self.template).iter().map(|exec| &*exec.scan.counters).collect();
        Some(Counters::metrics(&counters))
    }
}

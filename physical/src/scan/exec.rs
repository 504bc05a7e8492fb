//! The scan as a DataFusion operator.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::row_group::{RowGroupScan, Rows};
use super::{Counter, File, Scan, cost};
use crate::column::Values;
use crate::running::joined;

/// Row groups in progress over all partitions, fewer if they would hold more than the bytes.
const LOOK_AHEAD: usize = 8;
const LOOK_AHEAD_BYTES: u64 = 256 << 20;
/// DataFusion's own guess for a filter that it knows nothing about.
const ASSUMED_SELECTIVITY: f64 = 0.2;

#[derive(Clone, Debug)]
struct RowGroup {
    file: Arc<File>,
    number: usize,
    /// Rows before it in the scanned files, pruned or not.
    first_row: u64,
    stored_bytes: u64,
    decoded_bytes: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct ScanExec {
    scan: Arc<Scan>,
    /// The table and filter, for EXPLAIN.
    label: String,
    row_groups: Arc<[RowGroup]>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    pub(crate) fn new(scan: Scan, label: String, files: Vec<File>) -> Self {
        let mut row_groups = Vec::new();
        let mut wanted_rows = scan.limit.filter(|_| scan.filter.is_none()).unwrap_or(usize::MAX);
        let mut first_row = 0;
        for file in files.into_iter().map(Arc::new) {
            let survivors =
                scan.filter.as_ref().map(|(filter, pruner)| pruner.row_groups(filter, &file));
            for number in (0..file.row_groups().len()).filter(|&number| file.rows(number) > 0) {
                if survivors.as_ref().is_some_and(|mask| !mask.bits().value(number)) {
                    scan.counters.add(Counter::ChunksPruned, file.chunk_count());
                } else if wanted_rows > 0 {
                    wanted_rows = wanted_rows.saturating_sub(file.rows(number));
                    row_groups.push(RowGroup::new(&scan, file.clone(), number, first_row));
                }
                first_row += file.rows(number) as u64;
            }
        }
        let properties = properties(&scan, 1);
        Self {
            scan: Arc::new(scan),
            label,
            row_groups: row_groups.into(),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    fn row_groups_of(&self, partition: Option<usize>) -> impl Iterator<Item = &RowGroup> {
        let (first, step) = partition.map_or((0, 1), |partition| (partition, self.partitions()));
        self.row_groups.iter().skip(first).step_by(step)
    }

    fn look_ahead(&self) -> usize {
        let largest = self.row_groups.iter().map(|group| group.stored_bytes).max().unwrap_or(0);
        let affordable = (LOOK_AHEAD_BYTES / largest.max(1)) as usize;
        LOOK_AHEAD.div_ceil(self.partitions()).max(2).min(affordable / self.partitions()).max(1)
    }
}

impl RowGroup {
    fn new(scan: &Scan, file: Arc<File>, number: usize, first_row: u64) -> Self {
        let columns = file.columns_of(number);
        let leaves = columns.values().flat_map(|column| &column.leaves);
        let outputs = scan.projection.iter().filter_map(|id| columns.get(id));
        Self {
            stored_bytes: leaves.map(|leaf| leaf.range.end - leaf.range.start).sum(),
            decoded_bytes: outputs
                .map(|column| cost::value_bytes(column, file.rows(number)))
                .fold(0, u64::saturating_add),
            file,
            number,
            first_row,
        }
    }
}

fn properties(scan: &Scan, partitions: usize) -> Arc<PlanProperties> {
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(scan.output_schema.clone()),
        Partitioning::UnknownPartitioning(partitions),
        EmissionType::Incremental,
        Boundedness::Bounded,
    ))
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<&str> =
            self.scan.output_schema.fields().iter().map(|field| field.name().as_str()).collect();
        if format != DisplayFormatType::TreeRender {
            write!(f, "{}: ", self.name())?;
        }
        write!(
            f,
            "{}, projection=[{}], row_groups={}",
            self.label,
            names.join(", "),
            self.row_groups.len()
        )?;
        write!(f, ", partitions={}, pushdown={}", self.partitions(), self.scan.pushdown)?;
        self.scan.limit.map_or(Ok(()), |limit| write!(f, ", limit={limit}"))
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "FacScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    /// The filter's tests each have a schema of their own, so they are nobody else's to rewrite.
    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn repartitioned(
        &self,
        target: usize,
        _: &ConfigOptions,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let partitions = target.min(self.row_groups.len());
        let more = || {
            Arc::new(Self { properties: properties(&self.scan, partitions), ..self.clone() }) as _
        };
        Ok((partitions > self.partitions()).then(more))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let groups = || self.row_groups_of(args.partition());
        let rows: usize = groups().map(|group| group.file.rows(group.number)).sum();
        let bytes: f64 = groups().map(|group| group.decoded_bytes as f64).sum();
        let share = if self.scan.filter.is_some() { ASSUMED_SELECTIVITY } else { 1.0 };
        let expected =
            ((rows as f64 * share).ceil() as usize).min(self.scan.limit.unwrap_or(usize::MAX));
        let mut statistics = Statistics::new_unknown(&self.scan.output_schema);
        // DataFusion answers COUNT(*) from an exact figure without running the scan.
        let exact = self.scan.filter.is_none() && self.scan.limit.is_none();
        statistics.num_rows =
            if exact { Precision::Exact(rows) } else { Precision::Inexact(expected) };
        statistics.total_byte_size =
            Precision::Inexact((bytes * expected as f64 / rows.max(1) as f64) as usize);
        Ok(Arc::new(statistics))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let memory = Arc::new(
            MemoryConsumer::new(format!("{}[{partition}]", self.name()))
                .register(context.memory_pool()),
        );
        let scan = self.scan.clone();
        let start = move |group: RowGroup| {
            let (scan, memory) = (scan.clone(), memory.new_empty());
            let task = SpawnedTask::spawn(async move {
                RowGroupScan::new(&scan, &group.file, group.number, memory)
                    .run(group.first_row)
                    .await
            });
            joined(task)
        };
        let mut mine: Vec<RowGroup> = self.row_groups_of(Some(partition)).cloned().collect();
        // One row group usually meets a limit, so no other is started until it has failed to.
        let alone: Vec<_> =
            mine.drain(..mine.len().min(self.scan.limit.is_some().into())).collect();
        let first = stream::iter(alone).then(start.clone());
        let output = Output {
            row_groups: first
                .chain(stream::iter(mine).map(start).buffered(self.look_ahead()))
                .boxed(),
            current: None,
            wanted: self.scan.limit.unwrap_or(usize::MAX),
            scan: self.scan.clone(),
            metrics: BaselineMetrics::new(&self.metrics, partition),
        };
        let batches = stream::try_unfold(output, |mut output| async {
            Ok(output.next().await?.map(|batch| (batch, output)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let counted = ExecutionPlanMetricsSet::new();
        for (counter, name) in Counter::ALL {
            let metric =
                MetricBuilder::new(&counted).with_type(MetricType::Summary).global_counter(name);
            metric.add(self.scan.counters.get(counter) as usize);
        }
        let mut metrics = self.metrics.clone_inner();
        counted.clone_inner().iter().for_each(|metric| metrics.push(metric.clone()));
        Some(metrics)
    }
}

/// One partition's rows, cut into batches.
struct Output {
    row_groups: BoxStream<'static, Result<Rows>>,
    current: Option<Rows>,
    wanted: usize,
    scan: Arc<Scan>,
    metrics: BaselineMetrics,
}

impl Output {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        while self.wanted > 0 {
            let Some(rows) = self.current.as_mut().filter(|rows| rows.count > 0) else {
                self.current = None;
                self.current = self.row_groups.try_next().await?;
                if self.current.is_none() {
                    break;
                }
                continue;
            };
            let _timer = self.metrics.elapsed_compute().timer();
            let (count, columns) =
                Values::take_aligned(&mut rows.columns, rows.count.min(self.wanted))?;
            rows.count -= count;
            self.wanted -= count;
            self.metrics.record_output(count);
            let options = RecordBatchOptions::new().with_row_count(Some(count));
            return Ok(Some(RecordBatch::try_new_with_options(
                self.scan.output_schema.clone(),
                columns,
                &options,
            )?));
        }
        Ok(None)
    }
}

//! The scan as a DataFusion operator.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use facstore_codec::NodeId;

use super::Scan;
use super::estimate::Estimate;
use super::output::Output;
use crate::column::{ColumnId, RowBytes};
use crate::counters::{Counter, Counters};
use crate::file::File;
use crate::filter::Filter;
use crate::formula::Expr;
use crate::query_log::Query;

/// With so many of the rows passing, nearly every page has one.
const DENSE_SHARE: f64 = 0.001;

#[derive(Clone, Copy, Debug)]
pub(crate) struct RowGroup {
    /// Its position among the scan's objects.
    pub(crate) file: usize,
    pub(crate) number: usize,
    pub(crate) rows: usize,
    /// Rows before it in the scanned files, pruned or not.
    pub(crate) first_row: u64,
    /// Of the chunks that the scan reads.
    pub(crate) stored_bytes: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct ScanExec {
    pub(crate) scan: Arc<Scan>,
    pub(crate) row_groups: Arc<[RowGroup]>,
    /// Set where a partition's first row group will likely show that the others need less work.
    pub(crate) starts_slowly: bool,
    /// Where this share of a distributed scan should run.
    pub(crate) site: Option<NodeId>,
    estimate: Arc<Estimate>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    /// Opens the files, and lists the row groups that statistics and the limit leave.
    pub(crate) async fn plan(scan: Scan) -> Result<Self> {
        let files = scan.files().await?;
        let limit = scan.request.limit;
        let mut wanted_rows = limit.filter(|_| scan.filter().is_none()).unwrap_or(usize::MAX);
        let (mut row_groups, mut first_row) = (Vec::new(), 0);
        for (at, file) in files.iter().enumerate() {
            let all = 0..file.row_groups().len();
            let survivors =
                scan.filter().map(|(f, pruner)| pruner.row_groups(f, file, all.clone()));
            for number in all.filter(|&number| file.rows(number) > 0) {
                let rows = file.rows(number);
                if survivors.as_ref().is_some_and(|mask| !mask.bits().value(number)) {
                    scan.counters.add(Counter::ChunksPruned, file.chunk_count());
                } else if wanted_rows > 0 {
                    wanted_rows = wanted_rows.saturating_sub(rows);
                    let chunks = file.columns.keys().flat_map(|&id| file.chunks(id, number));
                    let stored_bytes = chunks.map(|chunk| chunk.compressed_size() as u64).sum();
                    row_groups.push(RowGroup { file: at, number, rows, first_row, stored_bytes });
                }
                first_row += rows as u64;
            }
        }
        let estimate = Arc::new(Estimate::new(files, &row_groups, scan.request.filter.as_ref()));
        scan.density.set(estimate.passing_share >= DENSE_SHARE);
        Ok(Self {
            estimate,
            starts_slowly: limit.is_some(),
            ..Self::new(scan, row_groups.into(), 1)
        })
    }

    pub(crate) fn new(scan: Scan, row_groups: Arc<[RowGroup]>, partitions: usize) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(scan.output_schema()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self {
            scan: Arc::new(scan),
            row_groups,
            starts_slowly: false,
            site: None,
            estimate: Arc::default(),
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    pub(crate) fn changed(&self, partitions: usize, change: impl FnOnce(&mut Scan)) -> Self {
        let mut scan = Scan::clone(&self.scan);
        change(&mut scan);
        Self {
            starts_slowly: self.starts_slowly,
            site: self.site,
            estimate: self.estimate.clone(),
            ..Self::new(scan, self.row_groups.clone(), partitions)
        }
    }

    /// For the one that a plan is to run, of those that were considered.
    pub(crate) fn count_towards(&self, query: &Query) {
        if query.is_traced.load(Ordering::Relaxed) {
            self.scan.counters.tracer.get_or_init(|| self.tracer());
        }
        query.add_scan(self.scan.counters.clone());
    }

    pub(crate) fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    /// About how many distinct values a column has.
    pub(crate) fn distinct(&self, id: ColumnId) -> Option<f64> {
        self.estimate.columns.get(&id).map(|column| column.distinct)
    }

    /// For each column with tests that bounds can decide, about what share of the rows passes them.
    pub(crate) fn prunable_shares(&self) -> Vec<(ColumnId, f64)> {
        let Some((filter, pruner)) = self.scan.filter() else { return Vec::new() };
        let parts =
            if let Filter::And(parts) = filter { parts } else { std::slice::from_ref(filter) };
        let mut by_column = BTreeMap::<_, Vec<_>>::new();
        for part in parts.iter().filter(|part| pruner.uses_bounds_for(part)) {
            part.only_column()
                .into_iter()
                .for_each(|id| by_column.entry(id).or_default().push(part.clone()));
        }
        by_column
            .into_iter()
            .map(|(id, parts)| (id, self.estimate.share(&Filter::And(parts))))
            .collect()
    }

    /// `None` unless the row group is an extent's.
    pub(crate) fn partition_of(&self, group: &RowGroup) -> Option<u32> {
        let request = &self.scan.request;
        request.lineage.as_ref()?.partition_of(request.objects[group.file].id)
    }

    /// Without the extents of other partitions.
    pub(crate) fn of_partitions(&self, is_wanted: impl Fn(u32) -> bool) -> Self {
        let kept =
            self.row_groups.iter().filter(|group| self.partition_of(group).is_none_or(&is_wanted));
        Self { row_groups: kept.copied().collect(), ..self.clone() }
    }

    fn row_groups_of(&self, partition: Option<usize>) -> impl Iterator<Item = &RowGroup> {
        let (first, step) = partition.map_or((0, 1), |partition| (partition, self.partitions()));
        self.row_groups.iter().skip(first).step_by(step)
    }

    /// By the first row group.
    fn row_bytes(&self, id: ColumnId) -> f64 {
        let of = |group: &RowGroup| {
            let file: &File = self.scan.planned_files().get(group.file)?;
            let data_type = self.scan.request.table_schema.field(id).data_type();
            Some(RowBytes::of(data_type, file.chunks(id, group.number), group.rows).decoded)
        };
        self.row_groups.first().and_then(of).unwrap_or(0.0)
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scan { request, grouping, top, hints, row_schema, .. } = self.scan.as_ref();
        let names: Vec<&str> = row_schema.fields().iter().map(|f| f.name().as_str()).collect();
        if format != DisplayFormatType::TreeRender {
            write!(f, "{}: ", self.name())?;
        }
        write!(f, "{}, projection=[{}]", request.label, names.join(", "))?;
        write!(f, ", row_groups={}, partitions={}", self.row_groups.len(), self.partitions())?;
        write!(f, ", pushdown={}", request.options.pushdown)?;
        request.limit.map_or(Ok(()), |limit| write!(f, ", limit={limit}"))?;
        top.as_ref().map_or(Ok(()), |top| write!(f, ", top={}", top.rows))?;
        if !hints.keys.is_empty() {
            let name = |(id, _): &(ColumnId, _)| request.table_schema.field(*id).name().as_str();
            write!(
                f,
                ", join_filters=[{}]",
                hints.keys.iter().map(name).collect::<Vec<_>>().join(", ")
            )?;
        }
        if let Some(grouping) = grouping {
            write!(f, ", aggregate=(")?;
            grouping.aggregate.plan.fmt_as(DisplayFormatType::Default, f)?;
            write!(f, ")")?;
        }
        Ok(())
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
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    /// The hints of one round of a recursive query say nothing of the next.
    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(self.changed(self.partitions(), |scan| scan.hints = Default::default())))
    }

    fn repartitioned(
        &self,
        target: usize,
        _: &ConfigOptions,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let partitions = target.min(self.row_groups.len());
        Ok((partitions > self.partitions())
            .then(|| Arc::new(self.changed(partitions, |_| ())) as _))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let (scan, request) = (&self.scan, &self.scan.request);
        let rows: usize = self.row_groups_of(args.partition()).map(|group| group.rows).sum();
        let passing = (rows as f64 * self.estimate.passing_share).ceil() as usize;
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Some(grouping) = &scan.grouping {
            statistics.num_rows = Precision::Inexact(passing.min(grouping.expected_groups));
            return Ok(Arc::new(statistics));
        }
        let expected = passing.min(request.limit.unwrap_or(usize::MAX));
        // DataFusion answers COUNT(*) from an exact figure without running the scan.
        let is_exact = request.filter.is_none() && request.limit.is_none() && scan.top.is_none();
        statistics.num_rows = match is_exact && scan.hints.keys.is_empty() {
            true => Precision::Exact(rows),
            false => Precision::Inexact(expected),
        };
        // No size for each column: a join passes those on unscaled, whatever rows it drops.
        let row_bytes: f64 = request.projection.iter().map(|&id| self.row_bytes(id)).sum();
        statistics.total_byte_size = Precision::Inexact((row_bytes * expected as f64) as usize);
        for (&id, column) in request.projection.iter().zip(&mut statistics.column_statistics) {
            if let Some(distinct) = self.distinct(id) {
                column.distinct_count = Precision::Inexact(expected.min(distinct as usize).max(1));
            }
        }
        Ok(Arc::new(statistics))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let output = Output::new(self, self.row_groups_of(Some(partition)), partition, context);
        Ok(make_cooperative(output.into_stream(BaselineMetrics::new(&self.metrics, partition))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let mut metrics = self.metrics.clone_inner();
        Counters::metrics(&[&self.scan.counters])
            .iter()
            .for_each(|metric| metrics.push(metric.clone()));
        Some(metrics)
    }
}

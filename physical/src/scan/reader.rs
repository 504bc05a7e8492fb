//! Scans of given objects, outside any query's plan.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, Result, internal_datafusion_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use facstore_catalog::ObjectRecord;

use super::{Scan, ScanExec, ScanRequest, with_row_number};
use crate::column::ColumnId;
use crate::context::Shared;
use crate::counters::Counters;
use crate::filter::Filter;
use crate::formula;
use crate::lineage::Axis;
use crate::options::{Mode, Options};
use crate::spill_share::SpillShare;

/// A sort takes one of so many parts of the memory, and leaves the others to queries.
const SORT_PARTS: usize = 4;
const LEAST_SORT_BYTES: usize = 64 << 20;
const PARTITION: &str = "facstore partition";
const BUCKET: &str = "facstore bucket";

/// Its caller keeps the objects pinned.
pub(crate) struct Reader {
    pub(crate) shared: Arc<Shared>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) schema: SchemaRef,
}

impl Reader {
    /// The column that follows the table's own.
    pub(crate) fn row_number(&self) -> ColumnId {
        self.schema.fields().len()
    }

    pub(crate) fn filter(&self, conditions: &[Expr]) -> Result<Option<Filter>> {
        Filter::new(conditions, &self.schema, &self.shared.base)
    }

    pub(crate) async fn scan(
        &self,
        objects: Arc<[Arc<ObjectRecord>]>,
        projection: Vec<ColumnId>,
        filter: Option<Filter>,
    ) -> Result<ScanExec> {
        let pushdown = if filter.is_some() { Mode::Auto } else { Mode::Never };
        let request = ScanRequest {
            label: String::new(),
            objects,
            cloud_files: Arc::default(),
            lineage: None,
            stored_schema: self.schema.clone(),
            table_schema: with_row_number(&self.schema),
            projection,
            filter,
            limit: None,
            options: Options { pushdown, cache: false, ..Options::default() },
        };
        ScanExec::plan(Scan::new(request, self.shared.clone(), self.counters.clone(), None)?).await
    }

    /// Of every column, and the row number.
    pub(crate) async fn scan_all(
        &self,
        objects: Arc<[Arc<ObjectRecord>]>,
        filter: Option<Filter>,
    ) -> Result<ScanExec> {
        self.scan(objects, (0..=self.row_number()).collect(), filter).await
    }

    pub(crate) fn run(&self, plan: impl ExecutionPlan) -> Result<SendableRecordBatchStream> {
        plan.execute(0, self.shared.task_context.clone())
    }

    /// The rows in the order of the first axis's copy, with their partition and bucket as two more
    /// columns. The sort spills.
    ///
    /// Rows that tie in every dimension lie together in every copy, in the order of the originals.
    /// So the order is the same whichever of them is scanned, and no row number has to be stored.
    pub(crate) fn sorted(
        &self,
        exec: ScanExec,
        axes: &[Axis],
    ) -> Result<SendableRecordBatchStream> {
        let (scanned, projection) = (exec.schema(), exec.scan.request.projection.clone());
        // By position, as the table's own columns may have any names.
        let column = |at: usize, name: &str| Arc::new(Column::new(name, at)) as formula::Expr;
        let own = scanned.fields().iter().enumerate();
        let mut columns: Vec<_> =
            own.map(|(at, field)| (column(at, field.name()), field.name().clone())).collect();
        for (name, axis) in [(PARTITION, axes.first()), (BUCKET, axes.get(1))] {
            let number = axis.map_or(Ok(lit(0u32)), |axis| axis.partition(&self.schema))?;
            let number = self
                .shared
                .base
                .create_physical_expr(number, &DFSchema::try_from(scanned.clone())?)?;
            columns.push((number, name.into()));
        }
        let rows = ProjectionExec::try_new(columns, Arc::new(exec))?;
        let ids = axes.iter().map(|axis| axis.column).chain([self.row_number()]);
        let positions = ids.filter_map(|id| projection.iter().position(|own| *own == id));
        let key =
            |at: usize| PhysicalSortExpr::new_default(column(at, rows.schema().field(at).name()));
        let order =
            LexOrdering::new((projection.len()..projection.len() + 2).chain(positions).map(key));
        let order = order.ok_or_else(|| internal_datafusion_err!("no sort keys"))?;
        let mut runtime = RuntimeEnv::clone(self.shared.base.runtime_env());
        let bytes = (self.shared.limits.memory_bytes / SORT_PARTS).max(LEAST_SORT_BYTES);
        runtime.memory_pool = Arc::new(SpillShare::new(runtime.memory_pool, bytes));
        let context = TaskContext::from(&self.shared.base).with_runtime(Arc::new(runtime));
        SortExec::new(order, Arc::new(rows)).execute(0, Arc::new(context))
    }
}

//! Joins and groupings that run a partition at a time, on copies with the same boundaries.
//!
//! Such a part of a query is planned once, for one thread. That template then runs for each slice,
//! with its scans narrowed to the slice's rows. In a cluster it does so where the extents lie.

mod alignment;
mod exec;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::future::{BoxFuture, FutureExt};

use alignment::{Alignment, alignments, note_joins};
pub(crate) use exec::{Slice, SlicedExec};

use crate::copies::{cheapest, cost, on_copy};
use crate::options::{Mode, Options};
use crate::scan::ScanExec;
use crate::table::StoredTable;
use crate::{Plan, rules};

/// How many times more the scans may read than they would with a free choice of copy.
const TOLERATED_DETOUR: f64 = 2.0;
const LARGE_PARTITION_ROWS: usize = 1_000_000;

/// Takes an optimized plan.
pub(crate) async fn apply(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    note_joins(&plan)?;
    let has_copies =
        |node: &LogicalPlan| Ok(StoredTable::scanned_by(node).is_some_and(|t| t.has_copies()));
    match Options::of(state.config_options()).copies != Mode::Never && plan.exists(has_copies)? {
        true => highest(plan, state).await,
        false => Ok(plan),
    }
}

fn highest(plan: LogicalPlan, state: &SessionState) -> BoxFuture<'_, Result<LogicalPlan>> {
    async move {
        for alignment in alignments(&plan).iter().filter(|alignment| alignment.saves_a_shuffle) {
            if let Some(exec) = sliced(&plan, alignment, state).await? {
                return standing_for(&plan, Arc::new(exec));
            }
        }
        let mut inputs = Vec::new();
        for input in plan.inputs() {
            inputs.push(highest(input.clone(), state).await?);
        }
        let mut inputs = inputs.into_iter();
        Ok(plan.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?.data)
    }
    .boxed()
}

/// `None` if a copy is missing, or if it would not pay.
async fn sliced(
    plan: &LogicalPlan,
    alignment: &Alignment,
    state: &SessionState,
) -> Result<Option<SlicedExec>> {
    let (mut scans, mut aligned_cost, mut least_cost) = (Vec::new(), 0.0, 0.0);
    for (table, scan, copy) in &alignment.scans {
        let filters = unnormalize_cols(scan.filters.iter().cloned());
        let original = table.plan(state, scan.projection.as_ref(), &filters, None).await?;
        let Some(exec) = on_copy(&table.snapshot, &original, *copy).await? else { return Ok(None) };
        // Every slice reads all of what the copy lacks.
        let uncopied = exec.row_groups.iter().filter(|group| exec.partition_of(group).is_none());
        aligned_cost +=
            cost(&*exec.row_groups) + cost(uncopied) * f64::from(alignment.dimension.partitions);
        least_cost += cost(&*cheapest(&table.snapshot, original).await?.row_groups);
        scans.push(exec);
    }
    let is_forced = Options::of(state.config_options()).copies == Mode::Always;
    if !is_forced && (aligned_cost > TOLERATED_DETOUR * least_cost || is_lopsided(&scans)) {
        return Ok(None);
    }
    let context = &alignment.scans[0].0.context;
    scans.iter().for_each(|exec| exec.count_towards(&context.query));

    let mut scans = scans.into_iter();
    let with_scans = plan.clone().transform_up(|node| {
        Ok(match matches!(node, LogicalPlan::TableScan(_)).then(|| scans.next()).flatten() {
            Some(exec) => Transformed::yes(standing_for(&node, Arc::new(exec))?),
            None => Transformed::no(node),
        })
    })?;
    let mut config = state.config().clone().with_target_partitions(1);
    // A filter that one slice's join made would stay in the template.
    config.options_mut().set("datafusion.optimizer.enable_dynamic_filter_pushdown", "false")?;
    let one_thread = SessionStateBuilder::new_from_existing(context.shared.base.clone())
        .with_config(config)
        .with_execution_props(state.execution_props().clone())
        .with_physical_optimizer_rules(rules::with_aggregate_pushdown())
        .build();
    let template = DefaultPhysicalPlanner::default()
        .create_physical_plan(&with_scans.data, &one_thread)
        .await?;
    Ok(SlicedExec::plan(template, state.config().target_partitions(), is_forced))
}

/// As where an ascending key has outgrown its boundaries. One thread would do most of the work.
fn is_lopsided(scans: &[ScanExec]) -> bool {
    let mut rows = BTreeMap::<_, usize>::new();
    for exec in scans {
        exec.row_groups
            .iter()
            .for_each(|g| *rows.entry(exec.partition_of(g)).or_default() += g.rows);
    }
    rows.values().any(|&own| own > LARGE_PARTITION_ROWS && own * 2 > rows.values().sum())
}

/// A leaf with the columns of `plan`, for which the physical planner takes `exec` as it is.
fn standing_for(plan: &LogicalPlan, exec: Plan) -> Result<LogicalPlan> {
    let mut leaf =
        LogicalPlanBuilder::scan("slices", provider_as_source(Arc::new(Planned(exec))), None)?
            .build()?;
    if let LogicalPlan::TableScan(scan) = &mut leaf {
        scan.projected_schema = plan.schema().clone();
    }
    Ok(leaf)
}

#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl TableProvider for Planned {
    /// The real one may have a name twice, from two tables.
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::empty())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        Ok(self.0.clone())
    }
}

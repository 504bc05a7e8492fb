//! Moves a partial aggregate into the scan beneath it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::tops::in_terms_of_scan;
use super::{Plan, is_round_robin, with_children};
use crate::aggregate::Aggregate;
use crate::formula::{self, Expr};
use crate::options::{Mode, Options};
use crate::scan::{Grouping, ScanExec};

pub(super) fn push(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let options = Options::of(config);
    let pushed = plan.transform_down(|plan| {
        Ok(match taken_over(&plan, &options) {
            Some(scan) => Transformed::yes(Arc::new(scan) as Plan),
            None => Transformed::no(plan),
        })
    });
    Ok(pushed?.data)
}

fn taken_over(plan: &Plan, options: &Options) -> Option<ScanExec> {
    let partial = plan.downcast_ref::<AggregateExec>().filter(|partial| shrinks(partial))?;
    // Sorts above have been planned to rely on its constants and equalities, which a scan lacks.
    // Without groups nothing but the final aggregate looks at it.
    let is_grouped = !partial.group_expr().expr().is_empty();
    if is_grouped && !plan.equivalence_properties().eq_group().is_empty() {
        return None;
    }
    let (exec, detached) = detach(plan, options)?;
    let scan = &exec.scan;
    let gives_rows = scan.grouping.is_none() && scan.request.limit.is_none();
    if options.pushdown == Mode::Never || !gives_rows || scan.projected().contains(&None) {
        return None;
    }
    let rows_each = exec.row_groups.iter().map(|group| group.rows).max()?;
    let (groups, is_certain) = expected_groups(partial, exec);
    let reduces = groups <= (rows_each / Grouping::LEAST_REDUCTION).max(1) as f64;
    if !reduces && is_certain && options.pushdown == Mode::Auto {
        return None;
    }
    let grouping = Grouping::new(Aggregate::new(detached)?, groups as usize);
    let partitions = plan.output_partitioning().partition_count();
    let mut exec = exec.changed(partitions, |scan| scan.grouping = Some(grouping));
    exec.starts_slowly = !reduces && options.pushdown == Mode::Auto;
    Some(exec)
}

/// Whether each group's state is a few plain values, however many rows it has.
fn shrinks(aggregate: &AggregateExec) -> bool {
    let is_small = |function: &Arc<datafusion::physical_expr::aggregate::AggregateFunctionExpr>| {
        let is_flat = |states: Vec<_>| {
            states.iter().all(|state: &arrow::datatypes::FieldRef| !state.data_type().is_nested())
        };
        !function.is_distinct()
            && function.order_bys().is_empty()
            && function.fun().name() != "string_agg"
            && function.state_fields().is_ok_and(is_flat)
    };
    *aggregate.mode() == AggregateMode::Partial
        && !aggregate.group_expr().has_grouping_set()
        && aggregate.limit_options().is_none()
        && aggregate.aggr_expr().iter().all(is_small)
}

/// The scan under `plan`, and `plan` over a stand-in for it, if a node can run all of that.
fn detach<'a>(plan: &'a Plan, options: &Options) -> Option<(&'a ScanExec, Plan)> {
    let input = *plan.children().first()?;
    let (exec, below) = match input.downcast_ref::<ScanExec>() {
        Some(exec) => (exec, Arc::new(EmptyExec::new(exec.schema())) as Plan),
        None if input.is::<ProjectionExec>() || is_round_robin(input) => detach(input, options)?,
        None => return None,
    };
    if is_round_robin(plan) {
        return Some((exec, below));
    }
    let mut is_portable = true;
    let mut check = |expr: &Expr| {
        is_portable &= formula::encode(expr, &input.schema(), options).is_some();
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_expressions(&mut check).ok()?;
    Some((exec, with_children(plan, vec![below]).ok()?)).filter(|_| is_portable)
}

/// The most groups to expect. An expression may give far fewer, which only running it shows.
fn expected_groups(aggregate: &AggregateExec, exec: &ScanExec) -> (f64, bool) {
    let (mut groups, mut is_certain) = (1.0, true);
    let projected = exec.scan.projected();
    for (key, _) in aggregate.group_expr().expr() {
        let key = in_terms_of_scan(key.clone(), aggregate.input()).unwrap_or(key.clone());
        for column in collect_columns(&key) {
            let id = projected.get(column.index()).copied().flatten();
            groups *= id.and_then(|id| exec.distinct(id)).unwrap_or(f64::INFINITY);
        }
        is_certain &= key.children().is_empty();
    }
    (groups, is_certain && aggregate.group_expr().expr().len() == 1)
}

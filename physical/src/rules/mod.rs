//! Changes to a physical plan that hand more of its work to the scans.

mod aggregates;
mod join_keys;
mod key_tap;
mod offer;
mod tops;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::combine_partial_final_agg::CombinePartialFinalAggregate;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

use crate::Plan;

pub(crate) use key_tap::untapped;

type Rules = Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>;

#[derive(Debug)]
struct Rule(&'static str, fn(Plan, &ConfigOptions) -> Result<Plan>);

impl PhysicalOptimizerRule for Rule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.1(plan, config)
    }

    fn name(&self) -> &str {
        self.0
    }

    fn schema_check(&self) -> bool {
        true
    }
}

pub(crate) fn with_aggregate_pushdown() -> Rules {
    let mut rules = PhysicalOptimizer::new().rules;
    // Up to there, every aggregate still has its partial half.
    let fusing = CombinePartialFinalAggregate::new();
    let at = rules.iter().position(|rule| rule.name() == fusing.name()).unwrap_or(rules.len());
    rules.insert(at, Arc::new(Rule("aggregates_to_scans", aggregates::push)));
    rules
}

pub(crate) fn for_one_node() -> Rules {
    let mut rules = with_aggregate_pushdown();
    rules.push(Arc::new(Rule("link_to_scans", link)));
    rules
}

/// For a plan that will be cut into stages. Each node links the operators of its own.
pub(crate) fn for_stages() -> Rules {
    let mut rules = with_aggregate_pushdown();
    rules.push(Arc::new(Rule("merges_to_sorts", merges_to_sorts)));
    rules
}

/// A task's partitions share one bounded stream. A merge that waits for one of them while another
/// has filled that stream would wait forever, so long results are sorted where they arrive.
fn merges_to_sorts(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let replace = |plan: Plan| {
        let is_one_batch =
            plan.fetch().is_some_and(|rows| rows <= config.execution.batch_size.into());
        let Some(merge) = plan.downcast_ref::<SortPreservingMergeExec>().filter(|_| !is_one_batch)
        else {
            return Ok(Transformed::no(plan));
        };
        let sort = merge.input().downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none());
        let rows = CoalescePartitionsExec::new(sort.map_or(merge.input(), SortExec::input).clone());
        let sort = SortExec::new(merge.expr().clone(), Arc::new(rows));
        Ok(Transformed::yes(Arc::new(sort.with_fetch(plan.fetch())) as Plan))
    };
    Ok(plan.transform_up(replace)?.data)
}

/// Lets sorts with a limit and joins filter the scans beneath them, in this process.
pub(crate) fn link(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let plan = tops::push(plan, config.optimizer.enable_topk_dynamic_filter_pushdown)?;
    if config.optimizer.enable_join_dynamic_filter_pushdown {
        join_keys::push(plan)
    } else {
        Ok(plan)
    }
}

fn is_round_robin(plan: &Plan) -> bool {
    plan.downcast_ref::<RepartitionExec>()
        .is_some_and(|exchange| matches!(exchange.partitioning(), Partitioning::RoundRobinBatch(_)))
}

fn with_children(plan: &Plan, children: Vec<Plan>) -> Result<Plan> {
    datafusion::physical_plan::execution_plan::replace_children_if_necessary(plan.clone(), children)
}

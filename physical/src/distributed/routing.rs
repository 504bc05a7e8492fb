//! Cutting a scan into a share for each node, and sending each share to the node with its data.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, DistributedLeafExec,
    RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
};
use facstore_codec::NodeId;

use super::Plan;
use super::network::{Network, url_of};
use crate::scan::{RowGroup, ScanExec, largest_share};

pub(super) fn with_handlers(builder: SessionStateBuilder, network: Network) -> SessionStateBuilder {
    let nodes = network.nodes.clone();
    let count = move |event: DesiredTaskCountEvent| {
        let exec = event.plan.downcast_ref::<ScanExec>()?;
        // The operators above a single partition may rely on seeing every row.
        Some(Ok(match exec.partitions() {
            1 => DesiredTaskCountEventResponse::maximum(1),
            _ => DesiredTaskCountEventResponse::desired(by_home(exec, &nodes).len().max(1)),
        }))
    };
    let nodes = network.nodes.clone();
    let split = move |event: ScaleUpLeafNodeEvent| {
        let shares = shares(event.plan.downcast_ref::<ScanExec>()?, &nodes, event.task_count);
        let leaf = DistributedLeafExec::try_new(event.plan.clone(), shares);
        Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
    };
    builder
        .with_distributed_worker_resolver(network)
        .with_distributed_desired_task_count_handler(count)
        .with_distributed_scale_up_leaf_node_handler(split)
        .with_distributed_route_tasks_handler(route)
}

/// The row groups by the node that holds most of each, the node with most bytes first.
fn by_home(exec: &ScanExec, nodes: &[NodeId]) -> Vec<(Option<NodeId>, Vec<RowGroup>)> {
    let mut homes = BTreeMap::<_, Vec<RowGroup>>::new();
    for group in exec.row_groups.iter() {
        let columns = exec.scan.planned_files()[group.file].columns_of(group.number);
        let home = largest_share(columns.values(), |node| nodes.contains(&node));
        homes.entry(home.map(|(node, _)| node)).or_default().push(*group);
    }
    let mut homes: Vec<_> = homes.into_iter().collect();
    homes.sort_by_cached_key(|(node, groups)| (node.is_none(), Reverse(bytes(groups))));
    homes
}

fn bytes(groups: &[RowGroup]) -> u64 {
    groups.iter().map(|group| group.stored_bytes + 1).sum()
}

/// Exactly `count` scans that give each row once between them.
fn shares(exec: &ScanExec, nodes: &[NodeId], count: usize) -> Vec<Plan> {
    let mut shares = by_home(exec, nodes);
    let homed = shares.iter().filter(|(node, _)| node.is_some()).count();
    let strays = shares.split_off(homed.min(count));
    let idle: Vec<_> = nodes.iter().filter(|&&n| shares.iter().all(|s| s.0 != Some(n))).collect();
    let mut idle = idle.into_iter().copied();
    shares.resize_with(count, || (idle.next(), Vec::new()));
    for group in strays.into_iter().flat_map(|(_, groups)| groups) {
        let lightest = shares.iter_mut().min_by_key(|(_, groups)| bytes(groups));
        lightest.expect("a stage has a task").1.push(group);
    }
    let share = |(site, groups): (_, Vec<RowGroup>)| {
        let mut share = exec.clone();
        (share.site, share.row_groups) = (site, groups.into());
        Arc::new(share) as Plan
    };
    shares.into_iter().map(share).collect()
}

/// A stage's tasks follow its largest scan. Without one, the library spreads them.
fn route(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let mut largest: Option<(u64, Vec<NodeId>)> = None;
    let visit = |plan: &Plan| {
        let shares =
            plan.downcast_ref::<DistributedLeafExec>().map_or(&[][..], |leaf| leaf.variants());
        let scans = || shares.iter().filter_map(|share| share.downcast_ref::<ScanExec>());
        let sites: Vec<NodeId> = scans().filter_map(|exec| exec.site).collect();
        if sites.len() == event.task_count {
            largest = largest
                .take()
                .max(Some((scans().map(|exec| bytes(&exec.row_groups)).sum(), sites)));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    event.plan.apply(visit).ok()?;
    let urls: Result<_> = largest?.1.into_iter().map(url_of).collect();
    Some(urls.map(RouteTasksEventResponse::new))
}

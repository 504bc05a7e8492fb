//! Cutting a leaf into a share for each node, and sending each share to the node with its data.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, DistributedLeafExec,
    RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
};
use facstore_codec::NodeId;

use super::Plan;
use super::network::{Network, url_of};
use crate::scan::{ScanExec, largest_share};
use crate::slices::SlicedExec;

/// An operator that is made of pieces: row groups, or slices.
trait Leaf {
    /// The stored bytes of each piece.
    fn sizes(&self) -> Vec<u64>;
    /// Of `nodes`, the one that holds most of a piece.
    fn home(&self, piece: usize, nodes: &[NodeId]) -> Option<NodeId>;
    fn share(&self, site: Option<NodeId>, pieces: &[usize]) -> Plan;
    fn site(&self) -> Option<NodeId>;
}

impl Leaf for ScanExec {
    fn sizes(&self) -> Vec<u64> {
        self.row_groups.iter().map(|group| group.stored_bytes).collect()
    }

    fn home(&self, piece: usize, nodes: &[NodeId]) -> Option<NodeId> {
        let group = self.row_groups[piece];
        let columns = self.scan.planned_files()[group.file].columns_of(group.number);
        largest_share(columns.values(), |node| nodes.contains(&node)).map(|(node, _)| node)
    }

    fn share(&self, site: Option<NodeId>, pieces: &[usize]) -> Plan {
        let mut share = self.clone();
        (share.site, share.row_groups) =
            (site, pieces.iter().map(|&at| self.row_groups[at]).collect());
        Arc::new(share)
    }

    fn site(&self) -> Option<NodeId> {
        self.site
    }
}

impl Leaf for SlicedExec {
    fn sizes(&self) -> Vec<u64> {
        self.slices.iter().map(|slice| slice.stored_bytes).collect()
    }

    fn home(&self, piece: usize, nodes: &[NodeId]) -> Option<NodeId> {
        self.slices[piece].home.filter(|node| nodes.contains(node))
    }

    fn share(&self, site: Option<NodeId>, pieces: &[usize]) -> Plan {
        let mut share = self.clone();
        (share.site, share.slices) =
            (site, pieces.iter().map(|&at| self.slices[at].clone()).collect());
        Arc::new(share)
    }

    fn site(&self) -> Option<NodeId> {
        self.site
    }
}

fn as_leaf(plan: &Plan) -> Option<&dyn Leaf> {
    let scan = plan.downcast_ref::<ScanExec>().map(|exec| exec as &dyn Leaf);
    scan.or_else(|| Some(plan.downcast_ref::<SlicedExec>()? as &dyn Leaf))
}

pub(super) fn with_handlers(builder: SessionStateBuilder, network: Network) -> SessionStateBuilder {
    let nodes = network.nodes.clone();
    let count = move |event: DesiredTaskCountEvent| {
        let leaf = as_leaf(event.plan)?;
        // The operators above a single partition may rely on seeing every row.
        Some(Ok(match event.plan.output_partitioning().partition_count() {
            1 => DesiredTaskCountEventResponse::maximum(1),
            _ => DesiredTaskCountEventResponse::desired(by_home(leaf, &nodes).len().max(1)),
        }))
    };
    let nodes = network.nodes.clone();
    let split = move |event: ScaleUpLeafNodeEvent| {
        let shares = shares(as_leaf(event.plan)?, &nodes, event.task_count);
        let leaf = DistributedLeafExec::try_new(event.plan.clone(), shares);
        Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
    };
    builder
        .with_distributed_worker_resolver(network)
        .with_distributed_desired_task_count_handler(count)
        .with_distributed_scale_up_leaf_node_handler(split)
        .with_distributed_route_tasks_handler(route)
}

/// The pieces by their homes, the node with most bytes first.
fn by_home(leaf: &dyn Leaf, nodes: &[NodeId]) -> Vec<(Option<NodeId>, Vec<usize>)> {
    let (mut homes, sizes) = (BTreeMap::<_, Vec<usize>>::new(), leaf.sizes());
    (0..sizes.len())
        .for_each(|piece| homes.entry(leaf.home(piece, nodes)).or_default().push(piece));
    let mut homes: Vec<_> = homes.into_iter().collect();
    homes.sort_by_cached_key(|(node, pieces)| (node.is_none(), Reverse(bytes(pieces, &sizes))));
    homes
}

fn bytes(pieces: &[usize], sizes: &[u64]) -> u64 {
    pieces.iter().map(|&piece| sizes[piece] + 1).sum()
}

/// Exactly `count` leaves that give each row once between them.
fn shares(leaf: &dyn Leaf, nodes: &[NodeId], count: usize) -> Vec<Plan> {
    let (mut shares, sizes) = (by_home(leaf, nodes), leaf.sizes());
    let homed = shares.iter().filter(|(node, _)| node.is_some()).count();
    let strays = shares.split_off(homed.min(count));
    let idle: Vec<_> = nodes.iter().filter(|&&n| shares.iter().all(|s| s.0 != Some(n))).collect();
    let mut idle = idle.into_iter().copied();
    shares.resize_with(count, || (idle.next(), Vec::new()));
    for piece in strays.into_iter().flat_map(|(_, pieces)| pieces) {
        let lightest = shares.iter_mut().min_by_key(|(_, pieces)| bytes(pieces, &sizes));
        lightest.expect("a stage has a task").1.push(piece);
    }
    shares.into_iter().map(|(site, pieces)| leaf.share(site, &pieces)).collect()
}

/// A stage's tasks follow its largest leaf. Without one, the library spreads them.
fn route(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let mut largest: Option<(u64, Vec<NodeId>)> = None;
    let visit = |plan: &Plan| {
        let shares =
            plan.downcast_ref::<DistributedLeafExec>().map_or(&[][..], |leaf| leaf.variants());
        let leaves = || shares.iter().filter_map(as_leaf);
        let sites: Vec<NodeId> = leaves().filter_map(Leaf::site).collect();
        if sites.len() == event.task_count {
            largest = largest.take().max(Some((leaves().flat_map(Leaf::sizes).sum(), sites)));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    event.plan.apply(visit).ok()?;
    let urls: Result<_> = largest?.1.into_iter().map(url_of).collect();
    Some(urls.map(RouteTasksEventResponse::new))
}

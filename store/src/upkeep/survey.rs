//! The store as the planner of moves sees it.

use std::collections::{BTreeSet, HashMap};

use facstore_catalog::{NodeState, ObjectRecord};
use facstore_codec::block::file_bytes;
use facstore_codec::{BlockId, NodeId};
use facstore_placement::{Block, Cluster, Node, Request, Stripe, zone_limit};

use super::inventory::{BlockState, Inventory};
use super::rewrite::Part;
use crate::{ReadSet, Store};

pub(super) struct Survey {
    pub(super) cluster: Cluster,
    /// Of the cluster's nodes. The last one stands for all that are not members.
    pub(super) nodes: Vec<NodeId>,
    /// Of its stripes, the object's position and the part. An object's manifests make one too.
    pub(super) parts: Vec<(usize, Part)>,
    pub(super) requests: Vec<Request>,
    /// Parts that could move if they were whole and on nodes that are staying.
    pub(super) held_back: u64,
}

impl Store {
    /// Only what is whole and on nodes that are staying may move. The rest is repair's.
    pub(super) fn survey(
        &self,
        objects: &[ObjectRecord],
        inventory: &Inventory,
        (sets, slow): (&[ReadSet], &[(NodeId, f64)]),
        closed: &[NodeId],
    ) -> Survey {
        let (peers, takers) = (self.roster.all(), self.roster.takers());
        let mut ids: Vec<NodeId> = peers.iter().map(|peer| peer.id).collect();
        let describe = |peer: &std::sync::Arc<crate::peer::Peer>| {
            let record = peer.state().record.clone();
            Node {
                is_open: record.state() == NodeState::Active
                    && !closed.contains(&peer.id)
                    && matches!(inventory.0.get(&peer.id), Some(Ok(_))),
                zone: record.zone,
                slowness: slow.iter().find(|slow| slow.0 == peer.id).map_or(1.0, |slow| slow.1),
            }
        };
        let mut nodes: Vec<Node> = peers.iter().map(describe).collect();
        nodes.push(Node { zone: String::new(), is_open: false, slowness: 1.0 });
        ids.push(ObjectRecord::NOWHERE);

        let (mut stripes, mut parts, mut limits) = (Vec::new(), Vec::new(), HashMap::new());
        let (mut first_stripes, mut held_back) = (HashMap::new(), 0);
        for (at, object) in objects.iter().enumerate() {
            let mut add = |part, places: Vec<(NodeId, u64)>, states: Vec<BlockState>, m| {
                let block = |&(node, bytes): &(NodeId, u64)| Block {
                    node: ids.binary_search(&node).unwrap_or(ids.len() - 1),
                    bytes,
                };
                let blocks: Vec<Block> = places.iter().map(block).collect();
                let open =
                    blocks.iter().map(|block| block.node).filter(|&node| nodes[node].is_open);
                let (width, apart) = (blocks.len(), open.collect::<BTreeSet<_>>().len());
                let can_move = apart == width && states.iter().all(|c| *c == BlockState::Intact);
                let limit = limits
                    .entry((width, m))
                    .or_insert_with(|| zone_limit(&takers.candidates, width, m));
                held_back += u64::from(!can_move && !object.is_extent());
                // An extent belongs with the others of its partition.
                let can_move = can_move && !object.is_extent();
                stripes.push(Stripe { blocks, zone_limit: *limit, can_move });
                parts.push((at, part));
                parts.len()
            };
            let holders = || object.manifest_nodes.iter();
            let copies = holders().map(|&node| (node, object.manifest_bytes)).collect();
            let states = holders().map(|&node| inventory.manifest(node, object.id)).collect();
            first_stripes.insert(object.id, (object, add(Part::Manifests, copies, states, 1)));
            for ((stripe, blocks), states) in
                (0..).zip(&object.stripes).zip(inventory.stripes(object))
            {
                let files = blocks.iter().map(|&(node, len)| (node, file_bytes(len))).collect();
                add(Part::Stripe(stripe), files, states, object.code.m());
            }
        }

        let read = |&(BlockId { object, stripe, index }, bytes): &(BlockId, u64)| {
            let (object, first) = first_stripes.get(&object)?;
            let (_, len) = object.stripes.get(stripe as usize)?.get(index as usize)?;
            Some((first + stripe as usize, index as usize, bytes.min(*len)))
        };
        let request = |set: &ReadSet| Request {
            times: set.times,
            reads: set.reads.iter().filter_map(read).collect(),
        };
        let requests =
            sets.iter().map(request).filter(|request| !request.reads.is_empty()).collect();
        Survey { cluster: Cluster { nodes, stripes }, nodes: ids, parts, requests, held_back }
    }
}

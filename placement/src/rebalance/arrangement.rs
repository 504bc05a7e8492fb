//! Where the blocks are while a plan is made, and which steps the rules allow.

use std::ops::Range;

use super::{Cluster, Move};

/// Blocks are numbered through all stripes.
#[derive(Clone, Debug)]
pub(super) struct Arrangement<'a> {
    pub(super) cluster: &'a Cluster,
    /// Each stripe's first block, and the end of the last.
    starts: Vec<usize>,
    stripe_of: Vec<usize>,
    pub(super) node_of: Vec<usize>,
    pub(super) node_bytes: Vec<u64>,
    /// Of the open nodes.
    pub(super) mean_bytes: f64,
}

/// A block goes to a node, and maybe one from there takes its place.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub(super) block: usize,
    pub(super) to: usize,
    pub(super) partner: Option<usize>,
}

impl<'a> Arrangement<'a> {
    pub(super) fn new(cluster: &'a Cluster) -> Self {
        let (mut starts, mut stripe_of, mut node_of) = (vec![0], Vec::new(), Vec::new());
        let mut node_bytes = vec![0; cluster.nodes.len()];
        for (at, stripe) in cluster.stripes.iter().enumerate() {
            for block in &stripe.blocks {
                stripe_of.push(at);
                node_of.push(block.node);
                node_bytes[block.node] += block.bytes;
            }
            starts.push(node_of.len());
        }
        let mut arrangement =
            Self { cluster, starts, stripe_of, node_of, node_bytes, mean_bytes: 0.0 };
        let open: Vec<u64> =
            arrangement.open_nodes().map(|node| arrangement.node_bytes[node]).collect();
        arrangement.mean_bytes = open.iter().sum::<u64>() as f64 / open.len().max(1) as f64;
        arrangement
    }

    pub(super) fn open_nodes(&self) -> impl Iterator<Item = usize> + use<'a> {
        let nodes = &self.cluster.nodes;
        (0..nodes.len()).filter(|&node| nodes[node].is_open)
    }

    pub(super) fn blocks_of(&self, stripe: usize) -> Range<usize> {
        self.starts[stripe]..self.starts[stripe + 1]
    }

    pub(super) fn stripe_of(&self, block: usize) -> usize {
        self.stripe_of[block]
    }

    pub(super) fn mates(&self, block: usize) -> Range<usize> {
        self.blocks_of(self.stripe_of[block])
    }

    fn original(&self, block: usize) -> super::Block {
        let stripe = self.stripe_of[block];
        self.cluster.stripes[stripe].blocks[block - self.starts[stripe]]
    }

    pub(super) fn bytes(&self, block: usize) -> u64 {
        self.original(block).bytes
    }

    /// Where the block really is.
    pub(super) fn home(&self, block: usize) -> usize {
        self.original(block).node
    }

    pub(super) fn can_move(&self, block: usize) -> bool {
        self.cluster.stripes[self.stripe_of[block]].can_move
            && self.cluster.nodes[self.node_of[block]].is_open
    }

    pub(super) fn zone(&self, node: usize) -> &'a str {
        &self.cluster.nodes[node].zone
    }

    /// How many more of the stripe's blocks the node's zone may take. Negative if it has too many.
    pub(super) fn zone_room(&self, stripe: usize, node: usize) -> isize {
        let zone = self.zone(node);
        if zone.is_empty() {
            return 1;
        }
        let held = self.blocks_of(stripe).filter(|&mate| self.zone(self.node_of[mate]) == zone);
        self.cluster.stripes[stripe].zone_limit as isize - held.count() as isize
    }

    /// A plain move, or a swap with the block of the same stripe that is there.
    pub(super) fn step_to(&self, block: usize, to: usize) -> Option<Step> {
        let from = self.node_of[block];
        if to == from || !self.can_move(block) || !self.cluster.nodes[to].is_open {
            return None;
        }
        let partner = self.mates(block).find(|&mate| self.node_of[mate] == to);
        let is_allowed = partner.is_some()
            || self.zone(to) == self.zone(from)
            || self.zone_room(self.stripe_of[block], to) > 0;
        is_allowed.then_some(Step { block, to, partner })
    }

    /// The bytes that the step's destination gains.
    pub(super) fn net_bytes(&self, step: Step) -> f64 {
        self.bytes(step.block) as f64 - step.partner.map_or(0, |other| self.bytes(other)) as f64
    }

    pub(super) fn take(&mut self, step: Step) {
        let from = self.node_of[step.block];
        self.shift(step.block, step.to);
        step.partner.into_iter().for_each(|other| self.shift(other, from));
    }

    pub(super) fn shift(&mut self, block: usize, to: usize) {
        let bytes = self.bytes(block);
        self.node_bytes[std::mem::replace(&mut self.node_of[block], to)] -= bytes;
        self.node_bytes[to] += bytes;
    }

    pub(super) fn moves(&self) -> Vec<Move> {
        let moved =
            (0..self.node_of.len()).filter(|&block| self.node_of[block] != self.home(block));
        let describe = |block: usize| {
            let stripe = self.stripe_of[block];
            Move { stripe, index: block - self.starts[stripe], to: self.node_of[block] }
        };
        moved.map(describe).collect()
    }
}

//! Levelling the nodes' bytes, which is what fills a new node.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rand::prelude::*;

use super::arrangement::{Arrangement, Step};

/// Levelling starts once a node is this far from the mean, and goes on to within the second.
const TRIGGER: f64 = 0.08;
const TARGET: f64 = 0.02;
const MAX_PASSES: usize = 4;
/// Of the emptiest nodes, those that are tried for a stripe.
const MAX_TAKERS: usize = 64;

pub(super) fn level<'a>(start: &Arrangement<'a>, random: &mut StdRng) -> Arrangement<'a> {
    let mut lawful = start.clone();
    spread_over_zones(&mut lawful);
    let mean = lawful.mean_bytes;
    let distance =
        |arrangement: &Arrangement, node: usize| (arrangement.node_bytes[node] as f64 - mean).abs();
    let outliers: Vec<usize> =
        lawful.open_nodes().filter(|&node| distance(&lawful, node) > TRIGGER * mean).collect();
    if outliers.is_empty() {
        return lawful;
    }

    let mut arrangement = lawful.clone();
    let mut blocks: Vec<usize> = (0..arrangement.node_of.len()).collect();
    // Shuffled, so that a new node gets its share of data and of parity.
    blocks.shuffle(random);
    let mut stripes = vec![Vec::new(); arrangement.cluster.stripes.len()];
    blocks.into_iter().for_each(|block| stripes[arrangement.stripe_of(block)].push(block));
    stripes.shuffle(random);
    stripes
        .sort_by_cached_key(|blocks| Reverse(blocks.iter().map(|&b| arrangement.bytes(b)).max()));
    // A step that takes a node past the mean may need another to make up for it, so those go last.
    for overshoot in [TARGET * mean, f64::INFINITY] {
        (0..MAX_PASSES).find(|_| !pass(&mut arrangement, &mut stripes, overshoot));
    }
    // Zones or large blocks can keep a node far from the mean for good. That must not set off
    // moves among the others every time.
    let is_helped =
        |&node: &usize| distance(&lawful, node) - distance(&arrangement, node) > TARGET * mean;
    if outliers.iter().any(is_helped) { arrangement } else { lawful }
}

/// Says whether it moved anything.
fn pass(arrangement: &mut Arrangement, stripes: &mut [Vec<usize>], overshoot: f64) -> bool {
    let by_bytes = |arrangement: &Arrangement, node: usize| (arrangement.node_bytes[node], node);
    let mut nodes: BTreeSet<_> =
        arrangement.open_nodes().map(|node| by_bytes(arrangement, node)).collect();
    let mut has_moved = false;
    for blocks in stripes {
        blocks.sort_by_key(|&block| Reverse(arrangement.node_bytes[arrangement.node_of[block]]));
        for &block in blocks.iter() {
            let from = arrangement.node_of[block];
            let gap = |bytes: u64| arrangement.node_bytes[from] as f64 - bytes as f64;
            let step = nodes
                .iter()
                .take(MAX_TAKERS)
                .take_while(|(bytes, _)| gap(*bytes) > 2.0 * TARGET * arrangement.mean_bytes)
                .filter_map(|&(_, to)| arrangement.step_to(block, to))
                .find(|&step| is_levelling(arrangement, step, overshoot));
            let Some(step) = step else { continue };
            nodes.retain(|&(_, node)| node != from && node != step.to);
            arrangement.take(step);
            nodes.extend([from, step.to].map(|node| by_bytes(arrangement, node)));
            has_moved = true;
        }
    }
    has_moved
}

fn is_levelling(arrangement: &Arrangement, step: Step, overshoot: f64) -> bool {
    let [giver, taker] =
        [arrangement.node_of[step.block], step.to].map(|node| arrangement.node_bytes[node] as f64);
    let net = arrangement.net_bytes(step);
    // A swap of like blocks copies much and levels little.
    let is_worth_copying = net * 2.0 > arrangement.bytes(step.block) as f64;
    let room = (giver - arrangement.mean_bytes).min(arrangement.mean_bytes - taker);
    is_worth_copying && net < giver - taker && net <= room + overshoot
}

/// A zone has too many of a stripe's blocks if the others were down or missing when it was put.
fn spread_over_zones(arrangement: &mut Arrangement) {
    for block in 0..arrangement.node_of.len() {
        let stripe = arrangement.stripe_of(block);
        if arrangement.zone_room(stripe, arrangement.node_of[block]) < 0 {
            let steps = arrangement.open_nodes().filter_map(|to| arrangement.step_to(block, to));
            let step = steps
                .filter(|step| step.partner.is_none() && arrangement.zone_room(stripe, step.to) > 0)
                .min_by_key(|step| arrangement.node_bytes[step.to]);
            step.into_iter().for_each(|step| arrangement.take(step));
        }
    }
}

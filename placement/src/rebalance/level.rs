//! Levelling the nodes' bytes, which is what fills a new node.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rand::prelude::*;

use super::layout::{Layout, Step};

/// Levelling starts once a node is this far from the mean, and goes on to within the second.
const TRIGGER: f64 = 0.08;
const TARGET: f64 = 0.02;
const MAX_PASSES: usize = 4;
/// Of the emptiest nodes, those that are tried for a stripe.
const MAX_TAKERS: usize = 64;

pub(super) fn level<'a>(start: &Layout<'a>, random: &mut StdRng) -> Layout<'a> {
    let mut lawful = start.clone();
    spread_over_zones(&mut lawful);
    let mean = lawful.mean_bytes;
    let distance = |layout: &Layout, node: usize| (layout.node_bytes[node] as f64 - mean).abs();
    let outliers: Vec<usize> =
        lawful.open_nodes().filter(|&node| distance(&lawful, node) > TRIGGER * mean).collect();
    if outliers.is_empty() {
        return lawful;
    }

    let mut layout = lawful.clone();
    let mut blocks: Vec<usize> = (0..layout.node_of.len()).collect();
    // Shuffled, so that a new node gets its share of data and of parity.
    blocks.shuffle(random);
    let mut stripes = vec![Vec::new(); layout.cluster.stripes.len()];
    blocks.into_iter().for_each(|block| stripes[layout.stripe_of(block)].push(block));
    stripes.shuffle(random);
    stripes.sort_by_cached_key(|blocks| Reverse(blocks.iter().map(|&b| layout.bytes(b)).max()));
    // A step that takes a node past the mean may need another to make up for it, so those go last.
    for overshoot in [TARGET * mean, f64::INFINITY] {
        (0..MAX_PASSES).find(|_| !pass(&mut layout, &mut stripes, overshoot));
    }
    // Zones or large blocks can keep a node far from the mean for good. That must not set off
    // moves among the others every time.
    let is_helped =
        |&node: &usize| distance(&lawful, node) - distance(&layout, node) > TARGET * mean;
    if outliers.iter().any(is_helped) { layout } else { lawful }
}

/// Says whether it moved anything.
fn pass(layout: &mut Layout, stripes: &mut [Vec<usize>], overshoot: f64) -> bool {
    let by_bytes = |layout: &Layout, node: usize| (layout.node_bytes[node], node);
    let mut nodes: BTreeSet<_> = layout.open_nodes().map(|node| by_bytes(layout, node)).collect();
    let mut has_moved = false;
    for blocks in stripes {
        blocks.sort_by_key(|&block| Reverse(layout.node_bytes[layout.node_of[block]]));
        for &block in blocks.iter() {
            let from = layout.node_of[block];
            let gap = |bytes: u64| layout.node_bytes[from] as f64 - bytes as f64;
            let step = nodes
                .iter()
                .take(MAX_TAKERS)
                .take_while(|(bytes, _)| gap(*bytes) > 2.0 * TARGET * layout.mean_bytes)
                .filter_map(|&(_, to)| layout.step_to(block, to))
                .find(|&step| is_levelling(layout, step, overshoot));
            let Some(step) = step else { continue };
            nodes.retain(|&(_, node)| node != from && node != step.to);
            layout.take(step);
            nodes.extend([from, step.to].map(|node| by_bytes(layout, node)));
            has_moved = true;
        }
    }
    has_moved
}

fn is_levelling(layout: &Layout, step: Step, overshoot: f64) -> bool {
    let [giver, taker] =
        [layout.node_of[step.block], step.to].map(|node| layout.node_bytes[node] as f64);
    let net = layout.net_bytes(step);
    // A swap of like blocks copies much and levels little.
    let is_worth_copying = net * 2.0 > layout.bytes(step.block) as f64;
    let room = (giver - layout.mean_bytes).min(layout.mean_bytes - taker);
    is_worth_copying && net < giver - taker && net <= room + overshoot
}

/// A zone has too many of a stripe's blocks if the others were down or missing when it was put.
fn spread_over_zones(layout: &mut Layout) {
    for block in 0..layout.node_of.len() {
        let stripe = layout.stripe_of(block);
        if layout.zone_room(stripe, layout.node_of[block]) < 0 {
            let steps = layout.open_nodes().filter_map(|to| layout.step_to(block, to));
            let step = steps
                .filter(|step| step.partner.is_none() && layout.zone_room(stripe, step.to) > 0)
                .min_by_key(|step| layout.node_bytes[step.to]);
            step.into_iter().for_each(|step| layout.take(step));
        }
    }
}

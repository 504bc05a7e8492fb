//! EC-Store's mover: for each block, hottest first, the step with the highest gain.

use std::cmp::Reverse;

use rand::prelude::*;

use super::arrangement::Step;
use super::usage::{Spread, Usage};

const MAX_PASSES: usize = 40;
/// The search ends with a pass that gains less than this share of the requests' cost.
const LEAST_PROGRESS: f64 = 0.001;
/// Destinations of each kind: the least loaded, those that its readers visit, and any.
const DESTINATIONS: usize = 5;
/// Blocks that are tried in exchange, at a destination.
const PARTNERS: usize = 5;
/// Of a node's bytes.
const SMALL_SHARE: f64 = 0.001;
/// The most frequent requests, which may have several blocks moved at once.
const MAX_GATHERED_REQUESTS: usize = 5000;

struct Search<'s, 'a> {
    usage: &'s mut Usage<'a>,
    random: &'s mut StdRng,
    /// The blocks of each node, and some that have left it.
    held: Vec<Vec<usize>>,
    /// The open nodes, with the least loaded in front.
    nodes: Vec<usize>,
    steps_left: u64,
}

pub(super) fn search(usage: &mut Usage, steps: u64, random: &mut StdRng) {
    let arrangement = &usage.arrangement;
    let movable = (0..arrangement.node_of.len()).filter(|&block| arrangement.can_move(block));
    let mut read: Vec<(f64, usize)> = movable.clone().map(|b| (usage.heat(b), b)).collect();
    read.retain(|(heat, _)| *heat > 0.0);
    // Only roughly by heat. In exact order, a crowded node would be left with the blocks that the
    // sample happened to miss, and look level without being so.
    read.shuffle(random);
    read.sort_by_key(|&(heat, _)| Reverse(heat.log(4.0) as i32));
    let mut held = vec![Vec::new(); arrangement.node_bytes.len()];
    movable.for_each(|block| held[arrangement.node_of[block]].push(block));
    let nodes = arrangement.open_nodes().collect();
    let mut repeated: Vec<usize> = (0..usage.requests.len()).collect();
    repeated.sort_by(|&a, &b| usage.requests[b].times.total_cmp(&usage.requests[a].times));
    repeated.truncate(MAX_GATHERED_REQUESTS);
    let mut search = Search { usage, random, held, nodes, steps_left: steps };
    for _ in 0..MAX_PASSES {
        search.find_least_loaded();
        let mut gained: f64 = repeated.iter().map(|&request| search.gather(request)).sum();
        gained += read.iter().map(|&(_, block)| search.improve(block)).sum::<f64>();
        if gained <= LEAST_PROGRESS * search.usage.access_seconds() {
            break;
        }
    }
}

impl Search<'_, '_> {
    /// Returns the gain.
    fn improve(&mut self, block: usize) -> f64 {
        let destinations = self.destinations(block);
        match self.best_step(block, &destinations) {
            Some((gain, step)) if gain > 1e-9 => {
                self.take(step);
                self.find_least_loaded();
                gain
            }
            _ => 0.0,
        }
    }

    /// A visit is saved only when its last block has left, so no single step leads there.
    fn gather(&mut self, request: usize) -> f64 {
        let mut gained = 0.0;
        for (node, bytes) in self.usage.requests[request].visits.clone() {
            let (usage, price) = (&*self.usage, self.usage.price(node));
            if price.byte_seconds(bytes) > price.overhead_seconds {
                continue;
            }
            let Spread { blocks, visits, .. } = &usage.requests[request];
            let is_there = |block: &usize| usage.arrangement.node_of[*block] == node;
            let leaving: Vec<usize> = blocks.iter().copied().filter(is_there).collect();
            let others: Vec<usize> =
                visits.iter().map(|visit| visit.0).take(3 * DESTINATIONS).collect();
            let (mut gain, mut taken) = (0.0, Vec::new());
            for block in leaving {
                let Some((more, step)) = self.best_step(block, &others) else { break };
                self.take(step);
                gain += more;
                taken.push(step);
            }
            if gain > 1e-9 {
                gained += gain;
            } else {
                taken.into_iter().rev().for_each(|step| self.take(Step { to: node, ..step }));
            }
        }
        gained
    }

    fn best_step(&mut self, block: usize, destinations: &[usize]) -> Option<(f64, Step)> {
        if self.steps_left == 0 {
            return None;
        }
        let steps = self.steps(block, destinations);
        let usage = &*self.usage;
        let blocks = steps.iter().flat_map(|step| step.partner.into_iter().chain([block]));
        let work: usize = blocks.map(|block| usage.readers[block].len() + 1).sum();
        self.steps_left = self.steps_left.saturating_sub(work as u64);
        steps.into_iter().map(|step| (usage.gain(step), step)).max_by(|a, b| a.0.total_cmp(&b.0))
    }

    fn take(&mut self, step: Step) {
        self.held[self.usage.arrangement.node_of[step.block]].extend(step.partner);
        self.held[step.to].push(step.block);
        self.usage.take(step);
    }

    fn find_least_loaded(&mut self) {
        let loads = &self.usage.loads;
        if self.nodes.len() > DESTINATIONS {
            self.nodes.select_nth_unstable_by(DESTINATIONS, |&a, &b| loads[a].total_cmp(&loads[b]));
        }
    }

    fn destinations(&mut self, block: usize) -> Vec<usize> {
        if self.nodes.len() <= 3 * DESTINATIONS {
            return self.nodes.clone();
        }
        let usage = &*self.usage;
        let mut found = vec![usage.origins[block]];
        for at in 0..DESTINATIONS {
            let reader = usage.readers[block].choose(self.random);
            let visit = reader.and_then(|read| usage.requests[read.0].visits.choose(self.random));
            found.extend(visit.map(|visit| visit.0));
            found.extend(self.nodes.choose(self.random));
            found.push(self.nodes[at]);
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Those that keep the rules and the bounds on bytes.
    fn steps(&mut self, block: usize, destinations: &[usize]) -> Vec<Step> {
        let mut steps = Vec::new();
        for &to in destinations {
            let arrangement = &self.usage.arrangement;
            let Some(step) = arrangement.step_to(block, to) else { continue };
            steps.push(step);
            // Small blocks come and go freely. Large ones mostly need another to make room.
            let is_small = (arrangement.bytes(block) as f64) < SMALL_SHARE * arrangement.mean_bytes;
            if step.partner.is_none() && !(is_small && self.usage.fits(step)) {
                let can_return = |&&other: &&usize| {
                    let back = arrangement.step_to(other, arrangement.node_of[block]);
                    arrangement.node_of[other] == to
                        && back.is_some_and(|back| back.partner.is_none())
                };
                let tried = self.held[to].choose_multiple(self.random, 2 * PARTNERS);
                let partners = tried.filter(can_return).take(PARTNERS);
                steps.extend(partners.map(|&other| Step { partner: Some(other), ..step }));
            }
        }
        steps.retain(|&step| self.usage.fits(step));
        steps
    }
}

//! What the requests cost on an arrangement, and what a step would change.

use std::ops::RangeInclusive;

use super::arrangement::{Arrangement, Step};
use super::{Figures, Request};
use crate::Price;

/// What uneven load counts for, beside the cost of the requests.
const LOAD_WEIGHT: f64 = 10.0;
/// How far from the mean the workload may take a node's bytes. Less than sets off levelling.
const BYTE_SLACK: f64 = 0.05;

#[derive(Clone, Debug)]
pub(super) struct Usage<'a> {
    pub(super) arrangement: Arrangement<'a>,
    /// Where a block costs nothing more to leave.
    pub(super) origins: Vec<usize>,
    pub(super) requests: Vec<Spread>,
    /// For each block, the requests that read it and their bytes, by request.
    pub(super) readers: Vec<Vec<(usize, u64)>>,
    pub(super) loads: Vec<f64>,
    /// What a node has over this is squared, weighted and counted as a cost.
    fair_load: f64,
    load_weight: f64,
    pub(super) byte_bounds: Vec<RangeInclusive<f64>>,
}

/// A request over its nodes.
#[derive(Clone, Debug, Default)]
pub(super) struct Spread {
    pub(super) times: f64,
    pub(super) blocks: Vec<usize>,
    /// By node, with the bytes, which are never 0.
    pub(super) visits: Vec<(usize, u64)>,
    /// The sum of the eighth powers of the visits' times. Its root stands in for the longest, and
    /// unlike that also falls when just one of two equally busy nodes is relieved.
    powers: f64,
}

impl Spread {
    fn bytes_on(&self, node: usize) -> u64 {
        let found = self.visits.binary_search_by_key(&node, |visit| visit.0);
        found.map_or(0, |at| self.visits[at].1)
    }

    fn set(&mut self, node: usize, bytes: u64) {
        match self.visits.binary_search_by_key(&node, |visit| visit.0) {
            Ok(at) if bytes == 0 => drop(self.visits.remove(at)),
            Ok(at) => self.visits[at].1 = bytes,
            Err(at) => self.visits.insert(at, (node, bytes)),
        }
    }
}

fn root(powers: f64) -> f64 {
    powers.max(0.0).sqrt().sqrt().sqrt()
}

fn visit_seconds(price: Price, bytes: u64) -> f64 {
    if bytes == 0 { 0.0 } else { price.seconds(bytes) }
}

impl<'a> Usage<'a> {
    pub(super) fn new(arrangement: Arrangement<'a>, requests: &[Request]) -> Self {
        let mean = arrangement.mean_bytes;
        let bounds = |&bytes: &u64| {
            let bytes = bytes as f64;
            bytes.min(mean * (1.0 - BYTE_SLACK))..=bytes.max(mean * (1.0 + BYTE_SLACK))
        };
        let mut usage = Self {
            origins: arrangement.node_of.clone(),
            requests: Vec::new(),
            readers: vec![Vec::new(); arrangement.node_of.len()],
            loads: vec![0.0; arrangement.node_bytes.len()],
            fair_load: 0.0,
            load_weight: 0.0,
            byte_bounds: arrangement.node_bytes.iter().map(bounds).collect(),
            arrangement,
        };
        for (at, request) in requests.iter().enumerate() {
            usage.requests.push(Spread { times: request.times.into(), ..Spread::default() });
            for &(stripe, index, bytes) in request.reads.iter().filter(|read| read.2 > 0) {
                let block = usage.arrangement.blocks_of(stripe).start + index;
                usage.readers[block].push((at, bytes));
                usage.requests[at].blocks.push(block);
                usage.add(at, usage.arrangement.node_of[block], bytes as i64);
            }
            usage.sum_powers(at);
        }
        let peak = usage.loads.iter().copied().fold(0.0, f64::max);
        usage.load_weight = if peak > 0.0 { LOAD_WEIGHT / peak } else { 0.0 };
        usage.fair_load = usage.over_open_nodes(usage.loads.iter().sum());
        usage
    }

    fn over_open_nodes(&self, total: f64) -> f64 {
        total / self.arrangement.open_nodes().count().max(1) as f64
    }

    /// Counts no load as unfair that the chance of the sample explains, at so many deviations.
    pub(super) fn allow_for_chance(&mut self, deviations: f64) {
        let variance = |spread: &Spread| {
            let squares =
                spread.visits.iter().map(|&(node, bytes)| self.price(node).seconds(bytes).powi(2));
            spread.times * squares.sum::<f64>()
        };
        self.fair_load +=
            deviations * self.over_open_nodes(self.requests.iter().map(variance).sum()).sqrt();
    }

    fn unfairness(&self, load: f64) -> f64 {
        self.load_weight * (load - self.fair_load).max(0.0).powi(2)
    }

    pub(super) fn price(&self, node: usize) -> Price {
        Price::USUAL.times(self.arrangement.cluster.nodes[node].slowness)
    }

    fn add(&mut self, request: usize, node: usize, bytes: i64) {
        let (price, spread) = (self.price(node), &mut self.requests[request]);
        let before = spread.bytes_on(node);
        let after = before.saturating_add_signed(bytes);
        spread.set(node, after);
        self.loads[node] +=
            spread.times * (visit_seconds(price, after) - visit_seconds(price, before));
    }

    fn sum_powers(&mut self, request: usize) {
        let power = |&(node, bytes): &(usize, u64)| self.price(node).byte_seconds(bytes).powi(8);
        self.requests[request].powers = self.requests[request].visits.iter().map(power).sum();
    }

    pub(super) fn shift(&mut self, block: usize, to: usize) {
        let from = self.arrangement.node_of[block];
        self.arrangement.shift(block, to);
        for at in 0..self.readers[block].len() {
            let (request, bytes) = self.readers[block][at];
            self.add(request, from, -(bytes as i64));
            self.add(request, to, bytes as i64);
            self.sum_powers(request);
        }
    }

    pub(super) fn take(&mut self, step: Step) {
        let from = self.arrangement.node_of[step.block];
        self.shift(step.block, step.to);
        step.partner.into_iter().for_each(|other| self.shift(other, from));
    }

    pub(super) fn adopt(&mut self, arrangement: &Arrangement) {
        for (block, &node) in arrangement.node_of.iter().enumerate() {
            if node != self.arrangement.node_of[block] {
                self.shift(block, node);
            }
        }
    }

    pub(super) fn fits(&self, step: Step) -> bool {
        let (from, net) = (self.arrangement.node_of[step.block], self.arrangement.net_bytes(step));
        [(from, -net), (step.to, net)].into_iter().all(|(node, more)| {
            self.byte_bounds[node].contains(&(self.arrangement.node_bytes[node] as f64 + more))
        })
    }

    /// The bytes of the block that are read, in all.
    pub(super) fn heat(&self, block: usize) -> f64 {
        let read = |&(request, bytes): &(usize, u64)| self.requests[request].times * bytes as f64;
        self.readers[block].iter().map(read).sum()
    }

    /// The seconds that a step saves in the requests and in balance, less those of its copies.
    pub(super) fn gain(&self, step: Step) -> f64 {
        let nodes = [self.arrangement.node_of[step.block], step.to];
        let prices = nodes.map(|node| self.price(node));
        let (mut saved, mut more_load) = (0.0, [0.0; 2]);
        let mut weigh = |request: usize, moved: i64| {
            let spread = &self.requests[request];
            let (mut powers, mut overhead) = (spread.powers, 0.0);
            for (side, more) in [-moved, moved].into_iter().enumerate() {
                let (price, before) = (prices[side], spread.bytes_on(nodes[side]));
                let after = before.saturating_add_signed(more);
                let [old, new] = [before, after].map(|bytes| price.byte_seconds(bytes));
                let visits = f64::from(i8::from(after > 0) - i8::from(before > 0));
                powers += new.powi(8) - old.powi(8);
                overhead += visits * price.overhead_seconds;
                more_load[side] += spread.times * (visits * price.overhead_seconds + new - old);
            }
            saved += spread.times * (root(spread.powers) - root(powers) - overhead);
        };
        let returning = step.partner.map_or(&[][..], |other| &self.readers[other]);
        let mut returning = returning.iter().peekable();
        for &(request, bytes) in &self.readers[step.block] {
            while let Some(&(other, back)) = returning.next_if(|read| read.0 < request) {
                weigh(other, -(back as i64));
            }
            let back = returning.next_if(|read| read.0 == request).map_or(0, |read| read.1);
            weigh(request, bytes as i64 - back as i64);
        }
        returning.for_each(|&(other, back)| weigh(other, -(back as i64)));

        for (load, more) in nodes.map(|node| self.loads[node]).into_iter().zip(more_load) {
            saved += self.unfairness(load) - self.unfairness(load + more);
        }
        let copying = |block: usize, to: usize| {
            self.copy_price(block, to) - self.copy_price(block, self.arrangement.node_of[block])
        };
        saved
            - copying(step.block, step.to)
            - step.partner.map_or(0.0, |other| copying(other, nodes[0]))
    }

    fn copy_price(&self, block: usize, node: usize) -> f64 {
        let is_free = node == self.origins[block] || node == self.arrangement.home(block);
        if is_free { 0.0 } else { Price::USUAL.seconds(self.arrangement.bytes(block)) }
    }

    pub(super) fn copy_seconds(&self) -> f64 {
        self.arrangement.node_of.iter().enumerate().map(|(b, &node)| self.copy_price(b, node)).sum()
    }

    pub(super) fn access_seconds(&self) -> f64 {
        let seconds = |spread: &Spread| {
            let visits = || spread.visits.iter().map(|&(node, bytes)| (self.price(node), bytes));
            let overhead: f64 = visits().map(|(price, _)| price.overhead_seconds).sum();
            let longest = visits().map(|(price, bytes)| price.byte_seconds(bytes));
            spread.times * (overhead + longest.fold(0.0, f64::max))
        };
        self.requests.iter().map(seconds).sum()
    }

    /// The requests' cost, and that of uneven load.
    pub(super) fn score(&self) -> f64 {
        self.access_seconds() + self.loads.iter().map(|&load| self.unfairness(load)).sum::<f64>()
    }

    pub(super) fn figures(&self) -> Figures {
        let over = |total: f64, count: f64| if count > 0.0 { total / count } else { 0.0 };
        let peak =
            |of: &dyn Fn(usize) -> f64| self.arrangement.open_nodes().map(of).fold(0.0, f64::max);
        let requests = self.requests.iter().map(|spread| spread.times).sum();
        let fullest = peak(&|node| self.arrangement.node_bytes[node] as f64);
        Figures {
            request_seconds: over(self.access_seconds(), requests),
            load_peak: over(peak(&|node| self.loads[node]), self.fair_load),
            bytes_peak: over(fullest, self.arrangement.mean_bytes),
        }
    }
}

//! PODP: the least clustering of what is scanned together, and then the least movement.
//!
//! Nodes are solved for in runs of their order, so a node keeps its partition as others join, and
//! the solver keeps a block in the partition that has it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use good_lp::{Expression, Variable};

use super::Effort;
use super::usage::Usage;
use crate::Price;
use crate::solver::Program;

/// How far over its partition's mean a node's load may rise.
const LOAD_SLACK: f64 = 0.05;
const MAX_PROGRAM_TIME: Duration = Duration::from_secs(2);
/// The reads that one program weighs. The rarest scans stay out.
const READS_PER_CHOICE: usize = 2;

/// Keeps each partition's solution if the whole is better for it.
pub(super) fn solve(mut usage: Usage, effort: Effort) -> Usage {
    let open: Vec<usize> = usage.arrangement.open_nodes().collect();
    let partitions = open.chunks(effort.partition_nodes);
    let programs = 2 * partitions.len().max(1) as u32;
    let limit = (effort.solver_time / programs).min(MAX_PROGRAM_TIME.max(effort.solver_time / 5));
    for nodes in partitions.filter(|_| !limit.is_zero()) {
        let partition = Partition::new(&usage, nodes, effort.choices);
        let (blocks, before) = (partition.blocks.clone(), partition.now());
        let after = partition.solve(limit);
        if after != before {
            let cost = |usage: &Usage| usage.score() + usage.copy_seconds();
            let old_cost = cost(&usage);
            blocks.iter().zip(after).for_each(|(&block, node)| usage.shift(block, node));
            if cost(&usage) >= old_cost {
                blocks.iter().zip(before).for_each(|(&block, node)| usage.shift(block, node));
            }
        }
    }
    usage
}

/// A node for each of a partition's blocks.
pub(super) type Assignment = Vec<usize>;

pub(super) struct Partition<'p, 'a> {
    usage: &'p Usage<'a>,
    nodes: &'p [usize],
    /// Those that the solver places, ascending.
    pub(super) blocks: Vec<usize>,
    /// The reads in the partition, as block and bytes, with how often they were made.
    scans: Vec<(Vec<(usize, u64)>, f64)>,
    /// What the blocks that stay add to each node's load, and the most that it may have.
    loads: Vec<(f64, f64)>,
    /// Bytes are divided by this, to keep the coefficients near 1.
    unit: f64,
}

impl<'p, 'a> Partition<'p, 'a> {
    pub(super) fn new(usage: &'p Usage<'a>, nodes: &'p [usize], choices: usize) -> Self {
        let arrangement = &usage.arrangement;
        let is_here = |block: &usize| nodes.binary_search(&arrangement.node_of[*block]).is_ok();
        let here: Vec<usize> = (0..arrangement.node_of.len()).filter(is_here).collect();
        let scans = scans(usage, &here, choices.saturating_mul(READS_PER_CHOICE));

        let mut hot: Vec<usize> = scans.iter().flat_map(|scan| &scan.0).map(|r| r.0).collect();
        hot.sort_unstable();
        hot.dedup();
        hot.sort_by(|&a, &b| usage.heat(b).total_cmp(&usage.heat(a)));
        // A block can go to a node that holds its stripe's other block only if that one moves too.
        let with_mates = hot.iter().flat_map(|&block| arrangement.mates(block));
        let mut blocks = BTreeSet::new();
        for block in with_mates.filter(is_here).filter(|&block| arrangement.can_move(block)) {
            if blocks.len() < choices / nodes.len() {
                blocks.insert(block);
            }
        }

        let mut loads = vec![(0.0, 0.0); nodes.len()];
        for &block in &here {
            let node = arrangement.node_of[block];
            let load = usage.heat(block) * arrangement.cluster.nodes[node].slowness;
            let (fixed, all) = &mut loads[nodes.partition_point(|&other| other < node)];
            *fixed += if blocks.contains(&block) { 0.0 } else { load };
            *all += load;
        }
        let mean = loads.iter().map(|load| load.1).sum::<f64>() / nodes.len() as f64;
        loads.iter_mut().for_each(|load| load.1 = load.1.max(mean * (1.0 + LOAD_SLACK)));
        let unit = scans.iter().flat_map(|scan| &scan.0).map(|read| read.1).max().unwrap_or(1);
        Self { usage, nodes, blocks: blocks.into_iter().collect(), scans, loads, unit: unit as f64 }
    }

    pub(super) fn now(&self) -> Assignment {
        self.blocks.iter().map(|&block| self.usage.arrangement.node_of[block]).collect()
    }

    pub(super) fn solve(&self, limit: Duration) -> Assignment {
        let mut best = self.now();
        let least: f64 = self.scans.iter().map(|scan| scan.1 * self.least(&scan.0)).sum();
        if self.clustering(&best) > least * (1.0 + 1e-9) {
            best = self.improve(best, None, limit);
        }
        if self.moved_bytes(&best) > 0 {
            let reached = self.clustering(&best);
            best = self.improve(best, Some(reached), limit);
        }
        best
    }

    fn node_in(&self, assignment: &[usize], block: usize) -> usize {
        let found = self.blocks.binary_search(&block);
        found.map_or(self.usage.arrangement.node_of[block], |at| assignment[at])
    }

    fn slowness(&self, node: usize) -> f64 {
        self.usage.arrangement.cluster.nodes[node].slowness
    }

    /// The scan's work on its busiest node.
    fn cluster_size(&self, reads: &[(usize, u64)], assignment: &[usize]) -> f64 {
        let mut work = BTreeMap::<usize, f64>::new();
        for &(block, bytes) in reads {
            let node = self.node_in(assignment, block);
            *work.entry(node).or_default() += bytes as f64 / self.unit * self.slowness(node);
        }
        work.into_values().fold(0.0, f64::max)
    }

    /// No assignment gives the scan's busiest node less.
    fn least(&self, reads: &[(usize, u64)]) -> f64 {
        let mut sizes: Vec<u64> = reads.iter().map(|read| read.1).collect();
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        // Among the largest n × nodes + 1 reads, some node has n + 1.
        let crowded = (0..sizes.len()).step_by(self.nodes.len()).enumerate();
        let least = crowded.map(|(n, last)| sizes[last - n..=last].iter().sum::<u64>()).max();
        least.unwrap_or(0) as f64 / self.unit
    }

    pub(super) fn clustering(&self, assignment: &[usize]) -> f64 {
        self.scans.iter().map(|(reads, times)| times * self.cluster_size(reads, assignment)).sum()
    }

    pub(super) fn moved_bytes(&self, assignment: &[usize]) -> u64 {
        let placed = self.blocks.iter().zip(assignment);
        let moved = placed.filter(|(block, node)| self.usage.origins[**block] != **node);
        moved.map(|(&block, _)| self.usage.arrangement.bytes(block)).sum()
    }

    /// Minimises the clustering, or else the movement that keeps it `at_most` so much.
    fn improve(&self, start: Assignment, at_most: Option<f64>, limit: Duration) -> Assignment {
        let mut program = Program::default();
        let mut row = |now: &usize| self.nodes.iter().map(|n| program.choice(n == now)).collect();
        let choices: Vec<Vec<Variable>> = start.iter().map(&mut row).collect();
        let on = |block: usize, at: usize| match self.blocks.binary_search(&block) {
            Ok(row) => Expression::from(choices[row][at]),
            Err(_) => f64::from(self.usage.arrangement.node_of[block] == self.nodes[at]).into(),
        };
        choices.iter().for_each(|row| program.require(row.iter().sum::<Expression>().eq(1)));
        self.require_rules(&mut program, &on);
        self.require_bounds(&mut program, &on);

        let mut clustering = Expression::default();
        for (reads, times) in &self.scans {
            let busiest = program.amount(self.least(reads), self.cluster_size(reads, &start));
            clustering += busiest * *times;
            for (at, &node) in self.nodes.iter().enumerate() {
                let scale = self.slowness(node) / self.unit;
                let work =
                    reads.iter().map(|&(block, bytes)| on(block, at) * (bytes as f64 * scale));
                program.require(work.sum::<Expression>().leq(busiest));
            }
        }
        let objective = match at_most {
            None => clustering,
            Some(most) => {
                program.require(clustering.leq(most * (1.0 + 1e-7)));
                let kept = |&block: &usize| {
                    let at = self.nodes.binary_search(&self.usage.origins[block]).ok()?;
                    Some(on(block, at) * (self.usage.arrangement.bytes(block) as f64 / self.unit))
                };
                -self.blocks.iter().filter_map(kept).sum::<Expression>()
            }
        };
        let Some(is_taken) = program.minimise(objective, limit) else { return start };
        let node = |row: &Vec<Variable>| Some(self.nodes[row.iter().position(|&c| is_taken(c))?]);
        let found: Option<Assignment> = choices.iter().map(node).collect();
        // A stripe's safety does not rest on a solver's tolerances.
        found.filter(|found| self.keeps_rules(found)).unwrap_or(start)
    }

    fn stripes(&self) -> BTreeSet<usize> {
        self.blocks.iter().map(|&block| self.usage.arrangement.stripe_of(block)).collect()
    }

    /// For each set of nodes that a rule of the stripe covers, their positions and the most blocks
    /// that they may hold.
    fn rules(&self, stripe: usize) -> Vec<(Vec<usize>, usize)> {
        let arrangement = &self.usage.arrangement;
        let mut zones = BTreeMap::<&str, Vec<usize>>::new();
        for (at, &node) in self.nodes.iter().enumerate() {
            zones.entry(arrangement.zone(node)).or_default().push(at);
        }
        zones.remove("");
        let zone_rule = |ats: Vec<usize>| {
            let is_inside =
                |block: &usize| ats.iter().any(|&at| self.nodes[at] == arrangement.node_of[*block]);
            let held = arrangement.blocks_of(stripe).filter(is_inside).count();
            let room = arrangement.zone_room(stripe, self.nodes[ats[0]]).max(0) as usize;
            (ats, held + room)
        };
        let node_rules = (0..self.nodes.len()).map(|at| (vec![at], 1));
        node_rules.chain(zones.into_values().map(zone_rule)).collect()
    }

    fn require_rules(&self, program: &mut Program, on: &dyn Fn(usize, usize) -> Expression) {
        for stripe in self.stripes() {
            for (ats, most) in self.rules(stripe) {
                let blocks = self.usage.arrangement.blocks_of(stripe);
                let held = blocks.flat_map(|block| ats.iter().map(move |&at| on(block, at)));
                program.require(held.sum::<Expression>().leq(most as f64));
            }
        }
    }

    pub(super) fn keeps_rules(&self, assignment: &[usize]) -> bool {
        self.stripes().into_iter().all(|stripe| {
            self.rules(stripe).into_iter().all(|(ats, most)| {
                let nodes =
                    self.usage.arrangement.blocks_of(stripe).map(|b| self.node_in(assignment, b));
                nodes.filter(|node| ats.iter().any(|&at| self.nodes[at] == *node)).count() <= most
            })
        })
    }

    /// For each node, what each block would add and the least and most that they may add together:
    /// first in load, then in bytes. Both are in units of the most.
    pub(super) fn bounds(&self, at: usize) -> [(Vec<f64>, f64, f64); 2] {
        let (arrangement, node) = (&self.usage.arrangement, self.nodes[at]);
        let scaled = |amounts: Vec<f64>, fixed: f64, (least, most): (f64, f64)| {
            let unit = most.max(1.0);
            let amounts = amounts.into_iter().map(|amount| amount / unit).collect();
            (amounts, (least - fixed) / unit - 1e-9, (most - fixed) / unit + 1e-9)
        };
        let loads = self.blocks.iter().map(|&block| self.usage.heat(block) * self.slowness(node));
        let bytes = self.blocks.iter().map(|&block| arrangement.bytes(block) as f64);
        let own = self.blocks.iter().filter(|&&block| arrangement.node_of[block] == node);
        let fixed =
            arrangement.node_bytes[node] - own.map(|&block| arrangement.bytes(block)).sum::<u64>();
        [
            scaled(loads.collect(), self.loads[at].0, (0.0, self.loads[at].1)),
            scaled(
                bytes.collect(),
                fixed as f64,
                self.usage.byte_bounds[node].clone().into_inner(),
            ),
        ]
    }

    fn require_bounds(&self, program: &mut Program, on: &dyn Fn(usize, usize) -> Expression) {
        for at in 0..self.nodes.len() {
            for (amounts, least, most) in self.bounds(at) {
                let added = self.blocks.iter().zip(amounts).map(|(&b, amount)| on(b, at) * amount);
                let added: Expression = added.sum();
                if least > 0.0 {
                    program.require(added.clone().geq(least));
                }
                program.require(added.leq(most));
            }
        }
    }
}

/// What requests read of `blocks`, where it is large enough to be better off on several nodes.
fn scans(usage: &Usage, blocks: &[usize], most_reads: usize) -> Vec<(Vec<(usize, u64)>, f64)> {
    let mut by_request = BTreeMap::<usize, Vec<(usize, u64)>>::new();
    for &block in blocks {
        for &(request, bytes) in &usage.readers[block] {
            by_request.entry(request).or_default().push((block, bytes));
        }
    }
    let mut merged = BTreeMap::<Vec<(usize, u64)>, f64>::new();
    for (request, reads) in by_request.into_iter().filter(|(_, reads)| reads.len() > 1) {
        let mean = reads.iter().map(|read| read.1).sum::<u64>() / reads.len() as u64;
        if Price::USUAL.byte_seconds(mean) > Price::USUAL.overhead_seconds {
            *merged.entry(reads).or_default() += usage.requests[request].times;
        }
    }
    let mut scans: Vec<_> = merged.into_iter().collect();
    scans.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut room = most_reads;
    scans.retain(|scan| room.checked_sub(scan.0.len()).inspect(|left| room = *left).is_some());
    scans
}

//! PODP's workloads: each query scans some consecutive blocks, on nodes with four cores.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use facstore_placement::{Block, Cluster, Effort, Price, Request, Stripe};
use rand::prelude::*;

use crate::nodes::{Latencies, Nodes, alike};
use crate::{Rows, WINDOW, by_load, percent_less, row};

const CORES: usize = 4;
const BLOCK_BYTES: u64 = 25_000_000;
const MAX_ROUNDS: u64 = 6;
/// As in the code that the paper's authors published.
const LOAD_TOLERANCE: f64 = 0.05;
const LOADS: [f64; 4] = [0.5, 0.7, 0.8, 0.9];

#[derive(Clone, Copy)]
struct Workload {
    nodes: usize,
    blocks: usize,
    /// Blocks to a query.
    span: usize,
    /// Four queries in five are on the first fifth of the blocks.
    is_skewed: bool,
}

/// The table's blocks in order, as stripe and index, and the cluster that holds them.
#[derive(Clone)]
struct Lake {
    blocks: Vec<(usize, usize)>,
    cluster: Cluster,
}

impl Workload {
    /// The paper's large clusters have ten blocks a node, and queries on 1% of them.
    fn scaled(nodes: usize, is_skewed: bool) -> Self {
        Self { nodes, blocks: nodes * 10, span: (nodes / 10).max(3), is_skewed }
    }

    /// Stripes lie on nodes at random, and have nothing to do with the order of the blocks.
    fn lake(self, random: &mut StdRng) -> Lake {
        let (k, m) = if self.nodes < 9 { (2, 1) } else { (6, 3) };
        let stripe = |_| {
            let nodes = rand::seq::index::sample(random, self.nodes, k + m);
            let blocks = nodes.iter().map(|node| Block { node, bytes: BLOCK_BYTES }).collect();
            Stripe { blocks, zone_limit: m, can_move: true }
        };
        let stripes = (0..self.blocks.div_ceil(k)).map(stripe).collect();
        let mut blocks: Vec<_> = (0..self.blocks).map(|at| (at / k, at % k)).collect();
        blocks.shuffle(random);
        Lake { blocks, cluster: Cluster { nodes: alike(self.nodes), stripes } }
    }

    /// The first block of a query.
    fn draw(self, random: &mut StdRng) -> usize {
        match self.is_skewed {
            true if random.random_bool(0.8) => random.random_range(0..self.blocks / 5),
            true => random.random_range(self.blocks / 5..self.blocks),
            false => random.random_range(0..self.blocks),
        }
    }

    fn query(self, lake: &Lake, first: usize) -> impl Iterator<Item = (usize, usize)> {
        (first..first + self.span).map(move |at| lake.blocks[at % self.blocks])
    }

    fn window(self, lake: &Lake, random: &mut StdRng) -> Vec<Request> {
        let mut times = vec![0; self.blocks];
        (0..WINDOW).for_each(|_| times[self.draw(random)] += 1);
        let request = |(first, times)| {
            let reads = self.query(lake, first).map(|(stripe, at)| (stripe, at, BLOCK_BYTES));
            Request { times, reads: reads.collect() }
        };
        times.into_iter().enumerate().filter(|(_, times)| *times > 0).map(request).collect()
    }

    /// Plans on one window after another, until the mover rests.
    fn settle(self, mut lake: Lake, effort: Effort, random: &mut StdRng) -> Lake {
        for round in 0..MAX_ROUNDS {
            let moves = lake.cluster.plan(&self.window(&lake, random), effort, round).moves;
            if moves.is_empty() {
                break;
            }
            lake.cluster.apply(&moves);
        }
        lake
    }

    /// The paper's baseline: as many blocks on each node, and then few moves for the load.
    fn balance_load(self, mut lake: Lake, random: &mut StdRng) -> Lake {
        by_load::balance(
            &mut lake.cluster,
            lake.blocks.iter().map(|&block| (block, 1)).collect(),
            0.0,
        );
        let mut loads = BTreeMap::new();
        for Request { times, reads } in self.window(&lake, random) {
            reads
                .iter()
                .for_each(|read| *loads.entry((read.0, read.1)).or_default() += i64::from(times));
        }
        by_load::balance(&mut lake.cluster, loads, LOAD_TOLERANCE);
        lake
    }

    /// The paper's ideal for this workload, with no regard for stripes.
    fn round_robin(self, mut lake: Lake) -> Lake {
        for (at, &(stripe, index)) in lake.blocks.iter().enumerate() {
            lake.cluster.stripes[stripe].blocks[index].node = at % self.nodes;
        }
        lake
    }

    /// At a load that keeps that share of all cores busy.
    fn run(self, lake: &Lake, load: f64, tasks: usize) -> Latencies {
        let seconds = Price::USUAL.seconds(BLOCK_BYTES);
        let mut random = StdRng::seed_from_u64(1);
        let task =
            |(stripe, at): (usize, usize)| (lake.cluster.stripes[stripe].blocks[at].node, seconds);
        let queries = (0..tasks / self.span)
            .map(|_| self.query(lake, self.draw(&mut random)).map(task).collect());
        let per_second = load * (self.nodes * CORES) as f64 / (seconds * self.span as f64);
        Nodes::new(self.nodes, CORES).serve(queries, per_second, 2)
    }

    /// The mean p99 at each load, over some starting layouts: by load alone, ours, and round-robin.
    fn compare(self, seeds: u64, effort: Effort, loads: &[f64], tasks: usize) -> Vec<[f64; 3]> {
        let mut p99s = vec![[0.0; 3]; loads.len()];
        for seed in 0..seeds {
            let random = &mut StdRng::seed_from_u64(seed);
            let start = self.lake(random);
            let lakes = [
                self.balance_load(start.clone(), random),
                self.settle(start.clone(), effort, random),
                self.round_robin(start),
            ];
            for (side, lake) in lakes.iter().enumerate() {
                for (p99, &load) in p99s.iter_mut().zip(loads) {
                    p99[side] += self.run(lake, load, tasks).p99 / seeds as f64;
                }
            }
        }
        p99s
    }
}

pub(crate) fn report() -> Rows {
    let mut rows = vec![row(&[&"workload", &"nodes", &"blocks", &"a query's"])];
    rows[0].extend(LOADS.map(|load| format!("at {:.0}% load", load * 100.0)));
    for (name, is_skewed) in [("uniform", false), ("skewed", true)] {
        let small = Workload { nodes: 5, blocks: 100, span: 3, is_skewed };
        let large = [50, 200, 600, 1000].map(|nodes| Workload::scaled(nodes, is_skewed));
        for workload in [small].into_iter().chain(large) {
            let Workload { nodes, blocks, span, .. } = workload;
            let seeds = if nodes <= 50 { 5 } else { 1 };
            let p99s =
                workload.compare(seeds, Effort::default(), &LOADS, (nodes * 5000).max(500_000));
            let cell = |[by_load, ours, best]: [f64; 3]| {
                format!("{} ({})", percent_less(ours, by_load), percent_less(best, by_load))
            };
            rows.push(row(&[&name, &nodes, &blocks, &span]));
            rows.last_mut().into_iter().for_each(|row| row.extend(p99s.iter().copied().map(cell)));
        }
    }
    rows
}

/// One plan from a random layout.
pub(crate) fn time_planning(nodes: &str, how: &str) -> Option<Rows> {
    let (nodes, usual) = (nodes.parse().ok().filter(|nodes| *nodes >= 9)?, Effort::default());
    let effort = match how {
        "search" => Effort { solver_time: Duration::ZERO, ..usual },
        "partitions" => usual,
        "whole" => Effort { partition_nodes: nodes, choices: usize::MAX, ..usual },
        _ => return None,
    };
    let (workload, mut random) = (Workload::scaled(nodes, false), StdRng::seed_from_u64(0));
    let lake = workload.lake(&mut random);
    let requests = workload.window(&lake, &mut random);
    let started = Instant::now();
    let plan = lake.cluster.plan(&requests, effort, 0);
    let [seconds, before, after] = [
        started.elapsed().as_secs_f64(),
        plan.before.request_seconds * 1e3,
        plan.after.request_seconds * 1e3,
    ];
    Some(vec![
        row(&[&"seconds", &"moves", &"a query's cost, ms"]),
        row(&[&format!("{seconds:.1}"), &plan.moves.len(), &format!("{before:.1} → {after:.1}")]),
    ])
}

#[test]
fn knowing_the_queries_beats_balancing_load_alone() {
    let effort = Effort { solver_time: Duration::ZERO, ..Effort::default() };
    let workload = Workload { nodes: 5, blocks: 100, span: 3, is_skewed: false };
    let [by_load, ours, _] = workload.compare(1, effort, &[0.8], 150_000)[0];
    assert!(ours < 0.85 * by_load, "{ours} against {by_load}");
}

//! EC-Store's workload: clients that each read a run of small objects, of which a few are hot.

use std::time::Duration;

use facstore_placement::{
    Block, Cluster, Demand, Effort, Price, ReadProblem, Request, Source, Stripe, Way,
};
use rand::prelude::*;

use crate::nodes::{Latencies, Nodes, alike};
use crate::{Rows, WINDOW, merged, percent_less, row};

const NODES: usize = 32;
const CLIENTS: usize = 100;
/// Objects of 100 kB under the code 2+2.
const K: usize = 2;
const WIDTH: usize = 4;
const BLOCK_BYTES: u64 = 50_000;
const LONGEST_RUN: usize = 20;
const MOVER_ROUNDS: u64 = 5;
/// Coordinators know the nodes' response times only as they were this long ago, and smoothed.
const MEASURE_SECONDS: f64 = 0.05;
const SMOOTHING: f64 = 0.2;

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Random,
    Greedy,
    Exact,
}

struct Lake {
    cluster: Cluster,
    /// The objects from hottest to coldest, by Zipf's law with exponent 1.
    ranked: Vec<usize>,
    random: StdRng,
}

impl Lake {
    fn new(objects: usize) -> Self {
        let mut random = StdRng::seed_from_u64(0);
        let stripe = |_| {
            let nodes = rand::seq::index::sample(&mut random, NODES, WIDTH);
            let blocks = nodes.iter().map(|node| Block { node, bytes: BLOCK_BYTES }).collect();
            Stripe { blocks, zone_limit: WIDTH - K, can_move: true }
        };
        let stripes = (0..objects).map(stripe).collect();
        let mut ranked: Vec<usize> = (0..objects).collect();
        ranked.shuffle(&mut random);
        Self { cluster: Cluster { nodes: alike(NODES), stripes }, ranked, random }
    }

    /// The blocks that the next request reads.
    fn read(
        &mut self,
        access: Access,
        prices: &[Price],
        by_rank: &impl Distribution<usize>,
    ) -> Request {
        let first = self.ranked[by_rank.sample(&mut self.random)];
        let run = first..first + self.random.random_range(1..=LONGEST_RUN);
        let stripes: Vec<usize> = run.map(|at| at % self.ranked.len()).collect();
        let demand = |&stripe: &usize| {
            let source = |block: &Block| Source { node: block.node, bytes: block.bytes };
            let sources: Vec<_> = self.cluster.stripes[stripe].blocks.iter().map(source).collect();
            Demand { direct: Some(sources[..K].to_vec()), sources, needed: K }
        };
        let problem =
            ReadProblem { demands: stripes.iter().map(demand).collect(), prices: prices.into() };
        let mut any =
            |_| Way::Decode(rand::seq::index::sample(&mut self.random, WIDTH, K).into_vec());
        let ways = match access {
            Access::Random => stripes.iter().map(&mut any).collect(),
            Access::Greedy => problem.greedy(),
            Access::Exact => problem.exact(Duration::from_millis(100)),
        };
        let reads = stripes.into_iter().zip(ways).flat_map(|(stripe, way)| {
            let chosen = if let Way::Decode(chosen) = way { chosen } else { (0..K).collect() };
            chosen.into_iter().map(move |index| (stripe, index, BLOCK_BYTES))
        });
        Request { times: 1, reads: reads.collect() }
    }

    /// Each client sends its next request when the last one ends. Also gives what they read.
    fn run(&mut self, access: Access, requests: usize) -> (Latencies, Vec<Request>) {
        let weights = (1..=self.ranked.len()).map(|rank| 1.0 / rank as f64);
        let by_rank = rand::distr::weighted::WeightedIndex::new(weights).expect("some objects");
        let (mut nodes, mut crowding) = (Nodes::new(NODES, 1), vec![1.0; NODES]);
        let (mut latencies, mut window, mut measure_at) = (Vec::new(), Vec::new(), 0.0);
        while window.len() < requests {
            if window.len() - latencies.len() < CLIENTS {
                let prices: Vec<_> =
                    crowding.iter().map(|&times| Price::USUAL.times(times)).collect();
                let request = self.read(access, &prices, &by_rank);
                let mut bytes = [0; NODES];
                for &(stripe, index, read) in &request.reads {
                    bytes[self.cluster.stripes[stripe].blocks[index].node] += read;
                }
                let visits = (0..NODES).filter(|&node| bytes[node] > 0);
                nodes.submit(
                    &visits.map(|n| (n, Price::USUAL.seconds(bytes[n]))).collect::<Vec<_>>(),
                );
                window.push(request);
            } else if let Some(latency) = nodes.run(measure_at) {
                latencies.push(latency);
            } else {
                for (node, smoothed) in crowding.iter_mut().enumerate() {
                    *smoothed += SMOOTHING * (nodes.crowding(node) - *smoothed);
                }
                measure_at += MEASURE_SECONDS;
            }
        }
        (Latencies::of(latencies.split_off(requests / 10)), window)
    }

    /// Returns how many blocks moved.
    fn rebalance(&mut self, rounds: u64, window: usize) -> usize {
        let round = |round| {
            let window = merged(self.run(Access::Greedy, window).1);
            let moves = self.cluster.plan(&window, Effort::default(), round).moves;
            self.cluster.apply(&moves);
            moves.len()
        };
        (0..rounds).map(round).sum()
    }
}

pub(crate) fn report() -> Rows {
    let mut lake = Lake::new(1_000_000);
    let random = lake.run(Access::Random, WINDOW).0;
    let line = |name: &str, moves: usize, found: Latencies| {
        let [mean, p99] = [found.mean, found.p99].map(|seconds| format!("{:.1}", seconds * 1e3));
        row(&[&name, &moves, &mean, &percent_less(found.mean, random.mean), &p99])
    };
    let mut rows = vec![
        row(&[&"reads and placement", &"moves", &"mean ms", &"below random", &"p99 ms"]),
        line("random, random", 0, random),
        line("greedy, random", 0, lake.run(Access::Greedy, WINDOW).0),
    ];
    let moves = lake.rebalance(MOVER_ROUNDS, WINDOW);
    rows.push(line("greedy, moved", moves, lake.run(Access::Greedy, WINDOW).0));
    rows.push(line("exact, moved", moves, lake.run(Access::Exact, WINDOW / 25).0));
    rows
}

#[test]
fn planned_reads_and_moves_each_beat_random_ones() {
    let mut lake = Lake::new(200);
    let [random, greedy] = [Access::Random, Access::Greedy].map(|how| lake.run(how, 2000).0.mean);
    lake.rebalance(1, 2000);
    let moved = lake.run(Access::Greedy, 2000).0.mean;
    assert!(greedy < 0.8 * random && moved < 0.95 * greedy, "{random}, {greedy}, {moved}");
}

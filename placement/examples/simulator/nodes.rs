//! Nodes that share their cores evenly among their tasks. A request ends with its last task.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use facstore_placement::Node;
use rand::prelude::*;

/// A node, and the seconds of a core that the task takes there.
pub(crate) type Task = (usize, f64);

pub(crate) fn alike(count: usize) -> Vec<Node> {
    vec![Node { zone: String::new(), is_open: true, slowness: 1.0 }; count]
}

/// Times are never negative, so their bits sort as they do.
#[derive(Default)]
struct Server {
    /// The work that a task would have had by `updated`, had it been there from the start.
    served: f64,
    updated: f64,
    /// The value of `served` at which each task ends, and its request.
    tasks: BinaryHeap<Reverse<(u64, usize)>>,
    next_end: u64,
}

pub(crate) struct Nodes {
    pub(crate) now: f64,
    cores: f64,
    servers: Vec<Server>,
    /// When each busy server next ends a task.
    ends: BTreeSet<(u64, usize)>,
    /// When each request began, and how many of its tasks are left.
    requests: Vec<(f64, usize)>,
}

impl Nodes {
    pub(crate) fn new(count: usize, cores: usize) -> Self {
        let servers = (0..count).map(|_| Server::default()).collect();
        Self { now: 0.0, cores: cores as f64, servers, ends: BTreeSet::new(), requests: Vec::new() }
    }

    /// How many times longer than on an idle node a new task would take.
    pub(crate) fn crowding(&self, node: usize) -> f64 {
        ((self.servers[node].tasks.len() + 1) as f64 / self.cores).max(1.0)
    }

    pub(crate) fn submit(&mut self, tasks: &[Task]) {
        let request = self.requests.len();
        self.requests.push((self.now, tasks.len()));
        for &(node, seconds) in tasks {
            self.change(node, |server| {
                server.tasks.push(Reverse(((server.served + seconds).to_bits(), request)));
            });
        }
    }

    /// Runs until a request ends, and gives its latency, or else until the deadline.
    pub(crate) fn run(&mut self, deadline: f64) -> Option<f64> {
        while let Some(&(end, node)) = self.ends.first().filter(|end| end.0 <= deadline.to_bits()) {
            self.now = f64::from_bits(end);
            let Reverse((_, request)) = self.change(node, |server| server.tasks.pop())?;
            let (began, left) = &mut self.requests[request];
            *left -= 1;
            if *left == 0 {
                return Some(self.now - *began);
            }
        }
        self.now = deadline;
        None
    }

    fn change<T>(&mut self, node: usize, change: impl FnOnce(&mut Server) -> T) -> T {
        let (server, cores) = (&mut self.servers[node], self.cores);
        let speed = |server: &Server| (cores / server.tasks.len() as f64).min(1.0);
        self.ends.remove(&(server.next_end, node));
        server.served += (self.now - server.updated) * speed(server);
        server.updated = self.now;
        let outcome = change(server);
        if let Some(&Reverse((end, _))) = server.tasks.peek() {
            let left = (f64::from_bits(end) - server.served).max(0.0);
            server.next_end = (self.now + left / speed(server)).to_bits();
            self.ends.insert((server.next_end, node));
        }
        outcome
    }

    /// The latencies of requests that arrive at random, whatever the earlier ones are doing.
    pub(crate) fn serve(
        mut self,
        requests: impl Iterator<Item = Vec<Task>>,
        per_second: f64,
        seed: u64,
    ) -> Latencies {
        let (mut random, mut latencies) = (StdRng::seed_from_u64(seed), Vec::new());
        for tasks in requests {
            let arrival = self.now - (1.0 - random.random::<f64>()).ln() / per_second;
            latencies.extend(std::iter::from_fn(|| self.run(arrival)));
            self.submit(&tasks);
        }
        latencies.extend(std::iter::from_fn(|| self.run(f64::MAX)));
        Latencies::of(latencies)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Latencies {
    pub(crate) mean: f64,
    pub(crate) p99: f64,
}

impl Latencies {
    pub(crate) fn of(mut all: Vec<f64>) -> Self {
        all.sort_by(f64::total_cmp);
        Self { mean: all.iter().sum::<f64>() / all.len() as f64, p99: all[all.len() * 99 / 100] }
    }
}

#[test]
fn one_shared_core_gives_the_mean_that_queueing_theory_does() {
    for load in [0.3, 0.7] {
        let found = Nodes::new(1, 1).serve(std::iter::repeat_n(vec![(0, 1.0)], 100_000), load, 1);
        assert!((found.mean * (1.0 - load) - 1.0).abs() < 0.03, "{found:?}");
    }
}

#[test]
fn a_request_waits_for_its_last_task_and_tasks_share_the_cores() {
    let mut nodes = Nodes::new(2, 2);
    nodes.submit(&[(0, 1.0), (0, 1.0), (0, 1.0), (1, 0.5)]);
    nodes.submit(&[(0, 2.0)]);
    assert_eq!([nodes.run(1.9), nodes.run(9.0), nodes.run(9.0)], [None, Some(2.0), Some(3.0)]);
}

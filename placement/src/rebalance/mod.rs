//! Which blocks to move, in three steps: level the nodes' bytes, take the single moves that pay
//! (EC-Store), then solve for the placement of what is scanned together (PODP).

mod arrangement;
mod level;
mod partition;
mod search;
#[cfg(test)]
mod tests;
mod usage;

use std::time::Duration;

use rand::prelude::*;

use arrangement::Arrangement;
use usage::Usage;

/// Of the requests. The rest are kept from the planner, and judge its plan.
const PLANNED_SHARE: f64 = 2.0 / 3.0;
/// A plan must save this share of the cost of those others. Less is taken for chance, which is
/// what brings the mover to rest.
const LEAST_GAIN: f64 = 0.05;
/// Or else half the cost of uneven load, if a node has this much more than chance explains.
const CLEAR_PEAK: f64 = 1.03;
/// Of a sample's loads, that are put down to chance. For a peak to be clear, twice as many.
const DEVIATIONS: f64 = 2.0;

#[derive(Clone, Debug)]
pub struct Node {
    /// Empty for a node that fails on its own.
    pub zone: String,
    /// Whether it gives and takes blocks.
    pub is_open: bool,
    /// How many times longer than usual it takes.
    pub slowness: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub node: usize,
    pub bytes: u64,
}

/// Blocks that must stay on different nodes.
#[derive(Clone, Debug)]
pub struct Stripe {
    pub blocks: Vec<Block>,
    /// The most that one zone may hold.
    pub zone_limit: usize,
    pub can_move: bool,
}

/// Blocks that were read together.
#[derive(Clone, Debug)]
pub struct Request {
    pub times: u32,
    /// The stripe, the index in it and the bytes read, for each block once.
    pub reads: Vec<(usize, usize, u64)>,
}

#[derive(Clone, Debug)]
pub struct Cluster {
    pub nodes: Vec<Node>,
    pub stripes: Vec<Stripe>,
}

/// Bounds on the work of planning.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// How often the search may price one request under one move.
    pub search_steps: u64,
    /// Nodes that are solved for together.
    pub partition_nodes: usize,
    /// Pairs of a block and a node in one program. The blocks that are read least stay out.
    pub choices: usize,
    /// Shared by all programs.
    pub solver_time: Duration,
}

impl Default for Effort {
    fn default() -> Self {
        Self {
            search_steps: 200_000_000,
            partition_nodes: 10,
            choices: 1000,
            solver_time: Duration::from_secs(10),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Move {
    pub stripe: usize,
    pub index: usize,
    pub to: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    /// The mean cost of a request.
    pub request_seconds: f64,
    /// The busiest node's load, over the mean.
    pub load_peak: f64,
    /// The fullest node's bytes, over the mean.
    pub bytes_peak: f64,
}

#[derive(Clone, Debug)]
pub struct Proposal {
    /// By stripe. One stripe's moves keep its rules only if they are made together, and do so
    /// whatever becomes of the other stripes'.
    pub moves: Vec<Move>,
    pub before: Figures,
    pub after: Figures,
}

impl Cluster {
    pub fn plan(&self, requests: &[Request], effort: Effort, seed: u64) -> Proposal {
        let mut random = StdRng::seed_from_u64(seed);
        let start = Arrangement::new(self);
        let levelled = level::level(&start, &mut random);
        let (planned, judging) = split(requests, &mut random);

        let mut usage = Usage::new(levelled.clone(), &planned);
        usage.allow_for_chance(DEVIATIONS);
        search::search(&mut usage, effort.search_steps, &mut random);
        let improved = partition::solve(usage, effort).arrangement;

        let mut judge = Usage::new(levelled.clone(), &judging);
        judge.allow_for_chance(DEVIATIONS);
        let (before, mut least_gain) = (judge.score(), judge.access_seconds() * LEAST_GAIN);
        // In a large cluster a few busy nodes cost little in sum, and still make the tail.
        let mut whole = Usage::new(levelled.clone(), requests);
        whole.allow_for_chance(2.0 * DEVIATIONS);
        if whole.figures().load_peak > CLEAR_PEAK {
            least_gain = least_gain.min((before - judge.access_seconds()) / 2.0);
        }
        judge.adopt(&improved);
        // Copies are paid for once, out of all the requests.
        let copying = judge.copy_seconds() * (1.0 - PLANNED_SHARE);
        let end = if before - judge.score() - copying > least_gain { improved } else { levelled };

        let moves = end.moves();
        let [before, after] =
            [start, end].map(|arrangement| Usage::new(arrangement, requests).figures());
        Proposal { moves, before, after }
    }

    pub fn apply(&mut self, moves: &[Move]) {
        for &Move { stripe, index, to } in moves {
            self.stripes[stripe].blocks[index].node = to;
        }
    }
}

/// Each time a request was made goes to one side by lot, so that the two are independent samples.
fn split(requests: &[Request], random: &mut StdRng) -> (Vec<Request>, Vec<Request>) {
    let (mut planned, mut judging) = (Vec::new(), Vec::new());
    for request in requests {
        let times = (0..request.times).filter(|_| random.random_bool(PLANNED_SHARE)).count() as u32;
        for (side, times) in [(&mut planned, times), (&mut judging, request.times - times)] {
            side.extend((times > 0).then(|| Request { times, ..request.clone() }));
        }
    }
    (planned, judging)
}

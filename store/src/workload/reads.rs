//! Pricing the nodes, and choosing by those prices which blocks a read takes.

use std::sync::Arc;
use std::time::Duration;

use facstore_catalog::ObjectRecord;
use facstore_codec::NodeId;
use facstore_placement::{Demand, Price, ReadProblem, Source, Way};
use tokio::sync::Semaphore;

use crate::Store;

/// A wait this long is worth planning around.
const TROUBLING_WAIT_SECONDS: f64 = 0.02;
/// For a node that has just lost a race, and may be frozen.
const LATE_SLOWNESS: f64 = 1000.0;
/// This process's own node is read without the network.
const OWN_SLOWNESS: f64 = 0.5;
/// What an embedded store or a fast link is taken for: decoding is not free either.
const LEAST_SECONDS_PER_BYTE: f64 = 5e-10;
const SOLVER_TIME: Duration = Duration::from_millis(100);
const MAX_SOLVED_DEMANDS: usize = 64;
const CACHED_DEMANDS: u64 = 20_000;

/// What a read wants of one stripe.
pub(crate) struct Want {
    pub(crate) stripe: u32,
    /// Blocks and their bytes, or `None` if those are lost.
    pub(crate) direct: Option<Vec<(usize, u64)>>,
    /// The same for each block that could serve to decode them.
    pub(crate) sources: Vec<(usize, u64)>,
}

/// The demands, and the prices to within a factor of 1.4.
type Key = (Vec<Demand>, Vec<[i16; 2]>);

/// Exact plans. One is solved at a time, and a read never waits for it.
#[derive(Debug)]
pub(crate) struct ReadPlans {
    solved: moka::sync::Cache<Key, Arc<[Way]>>,
    solving: Arc<Semaphore>,
}

impl Default for ReadPlans {
    fn default() -> Self {
        let solved = moka::sync::Cache::builder().weigher(|key: &Key, _| key.0.len() as u32);
        Self {
            solved: solved.max_capacity(CACHED_DEMANDS).build(),
            solving: Arc::new(Semaphore::new(1)),
        }
    }
}

impl ReadPlans {
    fn plan(&self, problem: ReadProblem) -> Arc<[Way]> {
        if !(2..=MAX_SOLVED_DEMANDS).contains(&problem.demands.len()) {
            return problem.greedy().into();
        }
        let rough = |price: &Price| {
            [price.overhead_seconds, price.seconds_per_byte]
                .map(|x| (2.0 * x.log2()).round() as i16)
        };
        let key = (problem.demands.clone(), problem.prices.iter().map(rough).collect());
        self.solved.get(&key).unwrap_or_else(|| {
            let ways = problem.greedy().into();
            if let Ok(turn) = self.solving.clone().try_acquire_owned() {
                let solved = self.solved.clone();
                tokio::task::spawn_blocking(move || {
                    solved.insert(key, problem.exact(SOLVER_TIME).into());
                    drop(turn);
                });
            }
            ways
        })
    }
}

impl Store {
    /// How many times longer than other nodes' its replies take to arrive here. Mostly 1.
    pub fn slowness(&self, node: NodeId) -> f64 {
        self.roster.observed.gauges.consult(node).0
    }

    /// Whether so many bytes are decoded from k other nodes before this one would even begin.
    pub fn is_overloaded(&self, node: NodeId, bytes: u64, k: usize) -> bool {
        let (slowness, wait) = self.roster.observed.gauges.consult(node);
        let usual = self.usual_price();
        (slowness > 1.0 || wait > TROUBLING_WAIT_SECONDS)
            && usual.overhead_seconds * slowness + wait > k as f64 * usual.seconds(bytes)
    }

    /// Whether reading its blocks where they lie may not be the best way.
    pub(crate) fn is_troubled(&self, node: NodeId) -> bool {
        let (slowness, wait) = self.roster.observed.gauges.consult(node);
        !self.is_ready(node) || slowness > 1.0 || wait > TROUBLING_WAIT_SECONDS
    }

    fn usual_price(&self) -> Price {
        let seconds_per_byte = self.link_bytes_per_second().recip().max(LEAST_SECONDS_PER_BYTE);
        Price { seconds_per_byte, ..Price::USUAL }
    }

    /// `None` for a node that is down.
    fn price(&self, node: NodeId, usual: Price) -> Option<Price> {
        let peer = self.roster.get(node).filter(|peer| peer.is_up())?;
        let (slowness, wait) = self.roster.observed.gauges.consult(node);
        let mut price = usual.times(match (peer.is_slow(), peer.is_self) {
            (true, _) => LATE_SLOWNESS,
            (_, true) => OWN_SLOWNESS,
            _ => slowness,
        });
        price.overhead_seconds += wait;
        Some(price)
    }

    /// For each want, `None` to read it where it lies, or else its sources in the order in which to
    /// try them: those to read at once, and then the spares.
    pub(crate) fn choose_blocks(
        &self,
        object: &ObjectRecord,
        wants: &[Want],
    ) -> Vec<Option<Vec<usize>>> {
        let (usual, mut nodes, mut prices) = (self.usual_price(), Vec::new(), Vec::new());
        let mut source = |stripe: u32, &(index, bytes): &(usize, u64)| {
            let id = object.stripes[stripe as usize][index].0;
            let node = nodes.iter().position(|known| *known == id).or_else(|| {
                prices.push(self.price(id, usual)?);
                nodes.push(id);
                Some(nodes.len() - 1)
            })?;
            Some(Source { node, bytes })
        };
        let (mut demands, mut indexes) = (Vec::new(), Vec::new());
        for Want { stripe, direct, sources } in wants {
            let direct =
                direct.as_ref().and_then(|d| d.iter().map(|read| source(*stripe, read)).collect());
            // A block that ends before the wanted bytes is a source that costs nothing.
            let free = sources.iter().filter(|(_, bytes)| *bytes == 0).count();
            let stored = sources.iter().filter(|(_, bytes)| *bytes > 0);
            let (index, sources): (Vec<usize>, _) =
                stored.filter_map(|read| Some((read.0, source(*stripe, read)?))).unzip();
            let needed = object.code.k().saturating_sub(free);
            demands.push(Demand { direct, sources, needed });
            indexes.push(index);
        }
        let problem = ReadProblem { demands, prices };
        let ways = self.read_plans.plan(problem.clone());
        let order = |at: usize| {
            let Way::Decode(chosen) = &ways[at] else { return None };
            let mut order = wants[at].sources.clone();
            let rank =
                |&(index, bytes): &(usize, u64)| match indexes[at].iter().position(|i| *i == index)
                {
                    _ if bytes == 0 => 0.0,
                    Some(source) if chosen.contains(&source) => 0.0,
                    Some(source) => {
                        problem.prices[problem.demands[at].sources[source].node].seconds(bytes)
                    }
                    None => f64::INFINITY,
                };
            order.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
            Some(order.into_iter().map(|(index, _)| index).collect())
        };
        (0..wants.len()).map(order).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[tokio::test]
    async fn the_greedy_plan_comes_at_once_and_the_exact_one_later() {
        // Random problems, until one comes on which the greedy plan is not the best.
        let mut random = StdRng::seed_from_u64(0);
        let problem = std::iter::repeat_with(|| {
            let demand = |_| {
                let nodes = rand::seq::index::sample(&mut random, 12, 4);
                let sources = nodes.iter().map(|node| Source { node, bytes: 1000 }).collect();
                Demand { direct: None, sources, needed: 2 }
            };
            ReadProblem { demands: (0..5).map(demand).collect(), prices: vec![Price::USUAL; 12] }
        })
        .take(500)
        .find(|p| p.seconds(&p.exact(SOLVER_TIME)) < 0.95 * p.seconds(&p.greedy()))
        .unwrap();
        let plans = ReadPlans::default();
        assert_eq!(*plans.plan(problem.clone()), problem.greedy());
        drop(plans.solving.acquire().await);
        let later = problem.seconds(&plans.plan(problem.clone()));
        assert!(later < 0.95 * problem.seconds(&problem.greedy()));
    }
}

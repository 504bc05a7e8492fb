//! Which blocks to read, by EC-Store's cost: each node's overhead once, plus the bytes.
//!
//! All the bytes come to one coordinator, so they add up.

use std::collections::BTreeMap;
use std::time::Duration;

use good_lp::Expression;

use crate::Price;
use crate::solver::Program;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Source {
    /// A position among the prices.
    pub node: usize,
    pub bytes: u64,
}

/// What a read needs of one stripe.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Demand {
    /// The wanted bytes where they lie, if all of them are in reach.
    pub direct: Option<Vec<Source>>,
    /// The blocks from which they can be decoded, each on a node of its own.
    pub sources: Vec<Source>,
    /// How many of those to read.
    pub needed: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Way {
    Direct,
    /// Positions among the sources. All of them, if there are too few.
    Decode(Vec<usize>),
}

#[derive(Clone, Debug)]
pub struct ReadProblem {
    pub demands: Vec<Demand>,
    pub prices: Vec<Price>,
}

impl Demand {
    fn reads(&self, way: &Way) -> Vec<Source> {
        match way {
            Way::Direct => self.direct.clone().unwrap_or_default(),
            Way::Decode(chosen) => chosen.iter().map(|&at| self.sources[at]).collect(),
        }
    }

    fn can_decode(&self) -> bool {
        self.direct.is_none() || self.sources.len() >= self.needed
    }

    /// A tie goes to the direct way, and to the earlier sources.
    fn cheapest(&self, seconds: impl Fn(Source) -> f64) -> Way {
        let mut chosen: Vec<usize> = (0..self.sources.len()).collect();
        chosen.sort_by(|&a, &b| seconds(self.sources[a]).total_cmp(&seconds(self.sources[b])));
        chosen.truncate(self.needed);
        let decode = Way::Decode(chosen);
        let total = |way| self.reads(way).into_iter().map(&seconds).sum::<f64>();
        let decodes = self.direct.is_none()
            || (self.can_decode() && total(&decode) < total(&Way::Direct) * (1.0 - 1e-9));
        if decodes { decode } else { Way::Direct }
    }
}

impl ReadProblem {
    pub fn seconds(&self, ways: &[Way]) -> f64 {
        let visits = self.visits(ways);
        visits.into_iter().map(|(node, bytes)| self.prices[node].seconds(bytes)).sum()
    }

    /// The bytes that come from each node.
    pub fn visits(&self, ways: &[Way]) -> BTreeMap<usize, u64> {
        let mut visits = BTreeMap::new();
        for read in self.demands.iter().zip(ways).flat_map(|(demand, way)| demand.reads(way)) {
            *visits.entry(read.node).or_default() += read.bytes;
        }
        visits
    }

    /// A way for each demand, in microseconds. For one demand it is the best.
    pub fn greedy(&self) -> Vec<Way> {
        // At first a node's overhead is shared by all who might use it.
        let mut shares = vec![0.0; self.prices.len()];
        self.demands.iter().flat_map(|d| &d.sources).for_each(|source| shares[source.node] += 1.0);
        shares.iter_mut().for_each(|share: &mut f64| *share = share.max(1.0).recip());
        let mut ways = Vec::new();
        for demand in &self.demands {
            let way = self.cheapest(demand, &shares);
            demand.reads(&way).iter().for_each(|read| shares[read.node] = 0.0);
            ways.push(way);
        }
        // Then each node is left out in turn, if its readers can do without it for less.
        let (mut visits, mut seconds) = (self.visits(&ways), self.seconds(&ways));
        let mut nodes: Vec<_> = visits.iter().map(|(&node, &bytes)| (bytes, node)).collect();
        nodes.sort_unstable();
        for (_, node) in nodes {
            shares.fill(1.0);
            visits.keys().for_each(|&visited| shares[visited] = 0.0);
            shares[node] = 1e6;
            let mut trial = ways.clone();
            for (demand, way) in self.demands.iter().zip(&mut trial) {
                if demand.reads(way).iter().any(|read| read.node == node) {
                    *way = self.cheapest(demand, &shares);
                    let others = demand.reads(way).into_iter().filter(|read| read.node != node);
                    others.for_each(|read| shares[read.node] = 0.0);
                }
            }
            if self.seconds(&trial) < seconds * (1.0 - 1e-9) {
                (visits, seconds, ways) = (self.visits(&trial), self.seconds(&trial), trial);
            }
        }
        ways
    }

    /// For a demand that pays these shares of the nodes' overheads.
    fn cheapest(&self, demand: &Demand, shares: &[f64]) -> Way {
        demand.cheapest(|Source { node, bytes }| {
            self.prices[node].overhead_seconds * shares[node]
                + self.prices[node].byte_seconds(bytes)
        })
    }

    /// The best ways that the solver finds in time, and never worse ones than [`Self::greedy`].
    pub fn exact(&self, limit: Duration) -> Vec<Way> {
        let start = self.greedy();
        // Milliseconds keep the coefficients well above the solver's tolerances.
        let mut cost = Expression::default();
        let mut program = Program::default();
        let (visited, mut visits) = (self.visits(&start), BTreeMap::new());
        let mut choices = Vec::new();
        for (demand, way) in self.demands.iter().zip(&start) {
            let is_read = |at| matches!(way, Way::Decode(chosen) if chosen.contains(&at));
            let direct = program.choice(*way == Way::Direct);
            let sources: Vec<_> =
                (0..demand.sources.len()).map(|at| program.choice(is_read(at))).collect();
            let needed = demand.needed.min(sources.len()) as f64;
            program.require((sources.iter().sum::<Expression>() + direct * needed).eq(needed));
            if demand.direct.is_none() || !demand.can_decode() {
                program.require(Expression::from(direct).eq(u8::from(demand.direct.is_some())));
            }
            let direct_reads = demand.direct.iter().flatten().map(|read| (read, &direct));
            for (read, &choice) in direct_reads.chain(demand.sources.iter().zip(&sources)) {
                let price = self.prices[read.node];
                let visit = *visits.entry(read.node).or_insert_with(|| {
                    let visit = program.choice(visited.contains_key(&read.node));
                    cost += visit * (price.overhead_seconds * 1e3);
                    visit
                });
                program.require(Expression::from(choice).leq(visit));
                cost += choice * (price.byte_seconds(read.bytes) * 1e3);
            }
            choices.push((direct, sources));
        }
        let Some(is_taken) = program.minimise(cost, limit) else { return start };
        let way = |(direct, sources): (_, Vec<_>)| match is_taken(direct) {
            true => Way::Direct,
            false => Way::Decode((0..sources.len()).filter(|&at| is_taken(sources[at])).collect()),
        };
        let found: Vec<Way> = choices.into_iter().map(way).collect();
        if self.seconds(&found) < self.seconds(&start) * (1.0 - 1e-9) { found } else { start }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn problem(random: &mut StdRng, demands: usize) -> ReadProblem {
        let demand = |random: &mut StdRng| {
            let (bytes, in_reach) = (random.random_range(1..400_000), random.random_range(1..=4));
            let nodes = rand::seq::index::sample(random, 7, in_reach);
            let sources: Vec<_> = nodes.iter().map(|node| Source { node, bytes }).collect();
            let direct = random.random_bool(0.6).then(|| sources[..1].to_vec());
            Demand { direct, sources, needed: random.random_range(2..=3) }
        };
        ReadProblem {
            demands: (0..demands).map(|_| demand(random)).collect(),
            prices: (0..7).map(|_| Price::USUAL.times(random.random_range(1.0..6.0))).collect(),
        }
    }

    fn all_ways(demand: &Demand) -> Vec<Way> {
        let count = demand.sources.len();
        let size = if demand.direct.is_some() { demand.needed } else { demand.needed.min(count) };
        let subsets = (0u32..1 << count).filter(|bits| bits.count_ones() as usize == size);
        let decode = |bits: u32| Way::Decode((0..count).filter(|at| bits >> at & 1 == 1).collect());
        subsets.map(decode).chain(demand.direct.as_ref().map(|_| Way::Direct)).collect()
    }

    fn brute_force(problem: &ReadProblem, chosen: Vec<Way>) -> f64 {
        let Some(next) = problem.demands.get(chosen.len()) else { return problem.seconds(&chosen) };
        let with = |way| brute_force(problem, [chosen.clone(), vec![way]].concat());
        all_ways(next).into_iter().map(with).fold(f64::INFINITY, f64::min)
    }

    fn is_allowed(problem: &ReadProblem, ways: &[Way]) -> bool {
        problem.demands.iter().zip(ways).all(|(demand, way)| {
            let mut way = way.clone();
            if let Way::Decode(chosen) = &mut way {
                chosen.sort();
            }
            all_ways(demand).contains(&way)
        })
    }

    #[test]
    fn the_exact_plan_matches_brute_force_and_the_greedy_one_comes_close() {
        let (mut random, mut excess, mut misses) = (StdRng::seed_from_u64(1), 0.0, 0);
        for case in 0..300 {
            let problem = problem(&mut random, 1 + case % 4);
            let best = brute_force(&problem, Vec::new());
            let (greedy, exact) = (problem.greedy(), problem.exact(Duration::from_secs(60)));
            assert!(is_allowed(&problem, &greedy) && is_allowed(&problem, &exact), "{problem:?}");
            assert!((problem.seconds(&exact) / best - 1.0).abs() < 1e-6, "{problem:?}");
            let over = problem.seconds(&greedy) / best - 1.0;
            assert!(over < 1e-6 || problem.demands.len() > 1, "{problem:?}");
            excess += over / 300.0;
            misses += usize::from(over > 1e-6);
        }
        assert!(misses > 0 && excess < 0.02, "{misses} misses, {excess} over");
    }

    #[test]
    fn a_slow_node_is_passed_by_only_when_that_is_cheaper() {
        let way = |wanted: usize, slowness: f64| {
            let sources: Vec<_> = (0..9).map(|node| Source { node, bytes: 1 << 20 }).collect();
            let demand = Demand { direct: Some(sources[..wanted].to_vec()), sources, needed: 6 };
            let mut prices = vec![Price::USUAL; 9];
            prices[0] = Price::USUAL.times(slowness);
            ReadProblem { demands: vec![demand], prices }.greedy().remove(0)
        };
        let around = Way::Decode((1..7).collect());
        assert_eq!([way(1, 5.0), way(1, 7.0)], [Way::Direct, around.clone()]);
        assert_eq!([way(6, 1.0), way(6, 1.5)], [Way::Direct, around]);
    }
}

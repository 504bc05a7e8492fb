use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::prelude::*;

use super::arrangement::Arrangement;
use super::partition::Partition;
use super::usage::Usage;
use super::*;
use crate::{Candidate, place_stripe, zone_limit};

const MB: u64 = 1_000_000;
const QUICK: Effort = Effort {
    search_steps: 1_000_000,
    partition_nodes: 6,
    choices: 100,
    solver_time: Duration::from_millis(40),
};

/// One node for each letter, which names its zone. `.` has none.
fn nodes(zones: &str) -> Vec<Node> {
    let node =
        |zone: char| Node { zone: zone.to_string().replace('.', ""), is_open: true, slowness: 1.0 };
    zones.chars().map(node).collect()
}

/// Stripes with blocks of these sizes, put while the first `old` nodes were all there was.
fn cluster(nodes: Vec<Node>, old: usize, (k, m): (usize, usize), sizes: &[u64]) -> Cluster {
    let candidate = |node: &Node| Candidate {
        zone: node.zone.clone(),
        up: true,
        related_bytes: 0,
        data_bytes: 0,
        total_bytes: 0,
    };
    let mut candidates: Vec<_> = nodes.iter().map(candidate).collect();
    let zone_limit = zone_limit(&candidates, k + m, m);
    let stripe = |(seed, &bytes): (u64, &u64)| {
        let chosen = place_stripe(&mut candidates[..old], &vec![bytes; k + m], m, seed).unwrap();
        let blocks = chosen.into_iter().map(|node| Block { node, bytes }).collect();
        Stripe { blocks, zone_limit, can_move: true }
    };
    Cluster { stripes: (0..).zip(sizes).map(stripe).collect(), nodes }
}

fn random_requests(cluster: &Cluster, count: usize, random: &mut StdRng) -> Vec<Request> {
    let request = |_| {
        let scale = *[10_000, 5 * MB].choose(random).unwrap();
        let mut reads = BTreeMap::new();
        for _ in 0..random.random_range(2..6) {
            let stripe = random.random_range(0..cluster.stripes.len());
            reads.insert((stripe, random.random_range(0..2)), scale * random.random_range(1..4));
        }
        let reads = reads.into_iter().map(|((stripe, index), bytes)| (stripe, index, bytes));
        Request { times: random.random_range(1..200), reads: reads.collect() }
    };
    (0..count).map(request).collect()
}

fn in_zones(cluster: &Cluster, stripe: &Stripe) -> BTreeMap<String, usize> {
    let mut held = BTreeMap::new();
    for zone in stripe.blocks.iter().map(|block| &cluster.nodes[block.node].zone) {
        *held.entry(zone.clone()).or_default() += usize::from(!zone.is_empty());
    }
    held
}

fn touched(cluster: &Cluster, request: &Request) -> usize {
    let node =
        |&(stripe, index, _): &(usize, usize, u64)| cluster.stripes[stripe].blocks[index].node;
    request.reads.iter().map(node).collect::<BTreeSet<_>>().len()
}

#[test]
fn no_plan_breaks_a_stripe_or_a_zone_or_touches_what_is_closed() {
    let mut moved = 0;
    for seed in 0..120 {
        let mut random = StdRng::seed_from_u64(seed);
        let code = *[(2, 1), (2, 2), (6, 3)].choose(&mut random).unwrap();
        let old = code.0 + code.1 + random.random_range(0..8);
        let zone = |_| *['a', 'a', 'b', 'c', 'd', '.'].choose(&mut random).unwrap();
        let zones: String = (0..old + seed as usize % 4).map(zone).collect();
        let sizes: Vec<u64> = (0..15).map(|_| random.random_range(1..30 * MB)).collect();
        let mut before = cluster(nodes(&zones), old, code, &sizes);
        before.stripes.iter_mut().for_each(|stripe| stripe.can_move = random.random_bool(0.9));
        for node in &mut before.nodes {
            node.is_open = random.random_bool(0.9);
            node.slowness = if random.random_bool(0.1) { 10.0 } else { 1.0 };
        }
        let plan = before.plan(&random_requests(&before, 12, &mut random), QUICK, seed);
        let mut after = before.clone();
        after.apply(&plan.moves);
        moved += plan.moves.len();
        for &Move { stripe, index, to } in &plan.moves {
            let (stripe, nodes) = (&before.stripes[stripe], &before.nodes);
            assert!(
                stripe.can_move && nodes[stripe.blocks[index].node].is_open && nodes[to].is_open
            );
        }
        for (old, new) in before.stripes.iter().zip(&after.stripes) {
            let holders: BTreeSet<_> = new.blocks.iter().map(|block| block.node).collect();
            assert_eq!(holders.len(), new.blocks.len(), "seed {seed}");
            for (zone, held) in in_zones(&after, new) {
                let had = in_zones(&before, old).get(&zone).copied().unwrap_or(0);
                assert!(held <= new.zone_limit.max(had), "seed {seed}");
            }
        }
    }
    assert!(moved > 1000, "{moved}");
}

/// Clustering and moved bytes, from the cluster alone.
fn by_hand(before: &Cluster, after: &Cluster, requests: &[Request]) -> (u64, u64) {
    let clustering = |request: &Request| {
        let mut work = vec![0; after.nodes.len()];
        request
            .reads
            .iter()
            .for_each(|&(s, i, bytes)| work[after.stripes[s].blocks[i].node] += bytes);
        u64::from(request.times) * work.into_iter().max().unwrap()
    };
    let blocks = |cluster: &Cluster| {
        cluster.stripes.iter().flat_map(|s| s.blocks.clone()).collect::<Vec<_>>()
    };
    let moved =
        blocks(before).into_iter().zip(blocks(after)).filter(|(old, new)| old.node != new.node);
    (requests.iter().map(clustering).sum(), moved.map(|(old, _)| old.bytes).sum())
}

#[test]
fn the_solver_matches_brute_force_in_clustering_and_then_in_movement() {
    let mut improved = 0;
    for seed in 0..30 {
        let mut random = StdRng::seed_from_u64(seed);
        let zones = ["....", "aabc"][seed as usize % 2];
        let before = cluster(nodes(zones), 4, (1, 1), &[MB; 4]);
        let request = |_| {
            let stripes = rand::seq::index::sample(&mut random, 4, 3);
            let read = |stripe| (stripe, random.random_range(0..2), random.random_range(1..4) * MB);
            let reads = stripes.iter().map(read).collect();
            Request { times: random.random_range(1..9), reads }
        };
        let requests: Vec<Request> = (0..6).map(request).collect();
        let usage = Usage::new(Arrangement::new(&before), &requests);
        let partition = Partition::new(&usage, &[0, 1, 2, 3], usize::MAX);
        assert_eq!(partition.blocks.len(), 8);
        let placed = |nodes: &[usize]| {
            let mut after = before.clone();
            (0..8).for_each(|block| after.stripes[block / 2].blocks[block % 2].node = nodes[block]);
            after
        };
        let bounds: Vec<_> = (0..4).map(|node| partition.bounds(node)).collect();
        let is_allowed = |nodes: &Vec<usize>| {
            let is_within = |node: usize| {
                bounds[node].iter().all(|(amounts, least, most)| {
                    let sum: f64 = (0..8).filter(|&b| nodes[b] == node).map(|b| amounts[b]).sum();
                    (*least..=*most).contains(&sum)
                })
            };
            let is_apart =
                |pair: &[usize]| pair[0] != pair[1] && (zones == "...." || pair[0] + pair[1] > 1);
            nodes.chunks(2).all(is_apart) && (0..4).all(is_within)
        };
        let all =
            (0..1usize << 16).map(|bits| (0..8).map(|block| bits >> (2 * block) & 3).collect());
        let best =
            all.filter(is_allowed).map(|nodes| by_hand(&before, &placed(&nodes), &requests)).min();
        let solved = partition.solve(Duration::from_secs(60));
        assert!(is_allowed(&solved), "seed {seed}");
        assert_eq!(Some(by_hand(&before, &placed(&solved), &requests)), best, "seed {seed}");
        improved += usize::from(solved != partition.now());
    }
    assert!(improved >= 10, "{improved}");
}

#[test]
fn a_steps_gain_is_what_taking_it_changes() {
    let mut random = StdRng::seed_from_u64(1);
    let mut cluster = cluster(nodes("......"), 6, (2, 1), &[MB; 8]);
    cluster.nodes[2].slowness = 5.0;
    // With one read to a request, the stand-in for the longest visit is exact.
    let mut requests = random_requests(&cluster, 40, &mut random);
    requests.iter_mut().for_each(|request| request.reads.truncate(1));
    let mut usage = Usage::new(Arrangement::new(&cluster), &requests);
    for _ in 0..200 {
        let (block, to) = (random.random_range(0..24), random.random_range(0..6));
        let Some(step) = usage.arrangement.step_to(block, to) else { continue };
        let (gain, before) = (usage.gain(step), usage.score() + usage.copy_seconds());
        usage.take(step);
        assert!((before - usage.score() - usage.copy_seconds() - gain).abs() < 1e-6 * before);
    }
}

#[test]
fn one_cost_gathers_small_reads_and_spreads_large_ones() {
    for (bytes, nodes_after) in [(10_000, 1), (10 * MB, 3)] {
        let mut cluster = cluster(nodes("..."), 3, (2, 1), &[MB; 9]);
        // Three requests, each with two blocks on one node and one on the next.
        let request = |first: usize| {
            let read = |at: usize| {
                let stripe = 3 * first + at;
                let on = |block: &Block| block.node == (first + at / 2) % 3;
                (stripe, cluster.stripes[stripe].blocks.iter().position(on).unwrap(), bytes)
            };
            Request { times: 500, reads: (0..3).map(read).collect() }
        };
        let requests: Vec<_> = (0..3).map(request).collect();
        let plan = cluster.plan(&requests, QUICK, 1);
        cluster.apply(&plan.moves);
        assert!(plan.after.request_seconds < plan.before.request_seconds);
        assert!(
            requests.iter().all(|request| touched(&cluster, request) == nodes_after),
            "{bytes}"
        );
    }
}

#[test]
fn a_slow_node_is_left_with_what_nobody_reads() {
    let mut cluster = cluster(nodes("........."), 9, (6, 3), &[10 * MB; 6]);
    cluster.nodes[4].slowness = 10.0;
    let whole =
        |stripe| Request { times: 50, reads: (0..6).map(|i| (stripe, i, 10 * MB)).collect() };
    let requests: Vec<_> = (0..6).map(whole).collect();
    let data_on_it = |cluster: &Cluster| {
        cluster.stripes.iter().flat_map(|s| &s.blocks[..6]).filter(|b| b.node == 4).count()
    };
    assert_eq!(data_on_it(&cluster), 4);
    cluster.apply(&cluster.plan(&requests, QUICK, 1).moves);
    assert_eq!(data_on_it(&cluster), 0);
}

#[test]
fn new_nodes_are_filled_with_few_moves_and_then_nothing_moves() {
    for (seed, (old, new)) in (0..).zip([(9, 1), (9, 3), (12, 1), (20, 10)].repeat(5)) {
        let mut random = StdRng::seed_from_u64(seed);
        let sizes: Vec<u64> = (0..60).map(|_| random.random_range(MB..64 * MB)).collect();
        let mut cluster = cluster(nodes(&".".repeat(old + new)), old, (6, 3), &sizes);
        let plan = cluster.plan(&[], QUICK, seed);
        let moved: u64 = plan.moves.iter().map(|m| sizes[m.stripe]).sum();
        let least = sizes.iter().sum::<u64>() * 9 * new as u64 / (old + new) as u64;
        assert!(
            plan.after.bytes_peak < 1.05 && moved < least * 115 / 100,
            "{moved} for {least}, {:?}",
            plan.after
        );
        cluster.apply(&plan.moves);
        assert_eq!(cluster.plan(&[], QUICK, seed + 1).moves, []);
    }
}

#[test]
fn a_new_zone_takes_the_blocks_that_the_others_had_too_many_of() {
    let mut cluster = cluster(nodes("aaaaabbbbbccccc"), 10, (6, 3), &[MB; 20]);
    cluster.apply(&cluster.plan(&[], QUICK, 1).moves);
    assert!(cluster.stripes.iter().all(|s| in_zones(&cluster, s).into_values().eq([3, 3, 3])));
}

#[test]
fn the_mover_comes_to_rest_on_a_steady_workload() {
    for (seed, zones) in (0..).zip([".........", "............", "aaabbbccccc"]) {
        let mut random = StdRng::seed_from_u64(seed);
        let mut cluster = cluster(nodes(zones), zones.len(), (6, 3), &[10 * MB; 30]);
        let kinds = random_requests(&cluster, 60, &mut random);
        let mut round = |round| {
            let drawn = |_| Request {
                times: 1,
                ..kinds.choose_weighted(&mut random, |r| r.times).unwrap().clone()
            };
            let plan = cluster.plan(&(0..2000).map(drawn).collect::<Vec<_>>(), QUICK, round);
            cluster.apply(&plan.moves);
            plan.moves.len()
        };
        let moves: Vec<usize> = (0..120).map(&mut round).collect();
        // A small gain that is real can take many samples to show.
        let busy_rounds = moves.iter().filter(|&&count| count > 0).count();
        assert!(moves[0] > 0 && busy_rounds <= 3, "{zones}: {moves:?}");
    }
}

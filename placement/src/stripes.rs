//! Nodes for the blocks and manifests of a new object, or for one that has lost its own.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

/// A node that may take blocks. Results refer to candidates by their position in the list.
#[derive(Clone, Debug)]
pub struct Candidate {
    /// Empty for a node that fails on its own.
    pub zone: String,
    pub up: bool,
    /// Bytes of data blocks that are likely to be scanned together with the new ones.
    pub related_bytes: u64,
    /// Bytes of data blocks, which take the query work.
    pub data_bytes: u64,
    /// Bytes of all blocks.
    pub total_bytes: u64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("a stripe needs {needed} nodes, and there are only {available}")]
pub struct TooFewNodes {
    pub needed: usize,
    pub available: usize,
}

/// A node for each block of a stripe, data blocks first, and adds the blocks to their load.
///
/// No node gets two. No zone gets more than `m`, or than the least that the zones allow. Nodes
/// that are down are used last, and for parity. Data goes where there is least of what is related.
pub fn place_stripe(
    nodes: &mut [Candidate],
    block_lengths: &[u64],
    m: usize,
    seed: u64,
) -> Result<Vec<usize>, TooFewNodes> {
    let width = block_lengths.len();
    let too_few = TooFewNodes { needed: width, available: nodes.len() };
    let mut chosen = Vec::new();
    // What is stored now matters more than how it is spread, so zones yield to nodes that are up.
    let limit = zone_limit(nodes, width, m);
    while chosen.len() < width {
        let rank = |&at: &usize| {
            let node = &nodes[at];
            let over = (in_zone(nodes, &chosen, at) + 1).saturating_sub(limit);
            let related = if chosen.len() < width - m { node.related_bytes } else { 0 };
            (!node.up, over, related, node.total_bytes, shuffle(seed, at))
        };
        match (0..nodes.len()).filter(|at| !chosen.contains(at)).min_by_key(rank) {
            Some(next) => chosen.push(next),
            None => return Err(too_few),
        }
    }
    chosen.sort_by_key(|&at| {
        (!nodes[at].up, nodes[at].related_bytes, nodes[at].data_bytes, shuffle(seed, at))
    });
    for (index, (&at, len)) in chosen.iter().zip(block_lengths).enumerate() {
        nodes[at].total_bytes += len;
        if index < width - m {
            nodes[at].data_bytes += len;
            nodes[at].related_bytes += len;
        }
    }
    Ok(chosen)
}

/// The nodes that could take one more block of a stripe whose others are on `holders`, best first.
pub fn spare_nodes(
    nodes: &[Candidate],
    holders: &[usize],
    (width, m): (usize, usize),
    seed: u64,
) -> Vec<usize> {
    let limit = zone_limit(nodes, width, m);
    let mut spare: Vec<usize> = (0..nodes.len())
        .filter(|&at| nodes[at].up && !holders.contains(&at) && in_zone(nodes, holders, at) < limit)
        .collect();
    spare.sort_by_key(|&at| (nodes[at].total_bytes, shuffle(seed, at)));
    spare
}

/// All nodes in the order in which they should take copies of a manifest: those that are up
/// first, and each from a zone that `holders` and the earlier ones use least.
pub fn manifest_order(nodes: &[Candidate], holders: &[usize], seed: u64) -> Vec<usize> {
    let mut taken = holders.to_vec();
    let mut waiting: HashSet<usize> = (0..nodes.len()).filter(|at| !taken.contains(at)).collect();
    while let Some(&next) = waiting
        .iter()
        .min_by_key(|&&at| (!nodes[at].up, in_zone(nodes, &taken, at), shuffle(seed, at)))
    {
        waiting.remove(&next);
        taken.push(next);
    }
    taken.split_off(holders.len())
}

/// The most blocks of a stripe that a zone may hold: `m`, unless the zones cannot hold it so.
pub fn zone_limit(nodes: &[Candidate], width: usize, m: usize) -> usize {
    let mut zones = std::collections::HashMap::<&str, usize>::new();
    for node in nodes {
        *zones.entry(&node.zone).or_default() += 1;
    }
    let alone = zones.remove("").unwrap_or(0);
    let room = |limit: usize| alone + zones.values().map(|&size| size.min(limit)).sum::<usize>();
    (m.max(1)..width).find(|&limit| room(limit) >= width).unwrap_or(width)
}

fn in_zone(nodes: &[Candidate], holders: &[usize], of: usize) -> usize {
    let zone = &nodes[of].zone;
    if zone.is_empty() { 0 } else { holders.iter().filter(|&&at| nodes[at].zone == *zone).count() }
}

fn shuffle(seed: u64, at: usize) -> u64 {
    let mut hasher = DefaultHasher::new();
    (seed, at).hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// One node for each letter, which names its zone. Capitals are down; `.` has no zone.
    pub(crate) fn cluster(zones: &str) -> Vec<Candidate> {
        let node = |zone: char| Candidate {
            zone: zone.to_lowercase().filter(|c| *c != '.').collect(),
            up: !zone.is_uppercase(),
            related_bytes: 0,
            data_bytes: 0,
            total_bytes: 0,
        };
        zones.chars().map(node).collect()
    }

    fn most_in_a_zone(nodes: &[Candidate], chosen: &[usize]) -> usize {
        chosen.iter().map(|&at| in_zone(nodes, chosen, at)).max().unwrap()
    }

    #[test]
    fn stripes_use_distinct_nodes_and_respect_zones() {
        let cases =
            [("aaabbbccc", 3), ("aaaaaaabbbbccc", 3), ("aaaaaabbbbbb", 5), ("aaaaa......", 3)];
        for (zones, limit) in cases {
            let mut nodes = cluster(zones);
            for seed in 0..200 {
                let chosen = place_stripe(&mut nodes, &[seed + 1; 9], 3, seed).unwrap();
                assert_eq!(chosen.iter().collect::<HashSet<_>>().len(), 9);
                assert!(most_in_a_zone(&nodes, &chosen) <= limit, "{zones}");
            }
        }
    }

    #[test]
    fn data_blocks_spread_evenly() {
        for size in [9, 10, 14] {
            let mut nodes = cluster(&".".repeat(size));
            for seed in 0..500 {
                place_stripe(&mut nodes, &[1 + shuffle(seed, 0) % 100; 9], 3, seed).unwrap();
            }
            let loads: Vec<u64> = nodes.iter().map(|node| node.data_bytes).collect();
            assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 200, "{loads:?}");
        }
    }

    #[test]
    fn a_tables_data_is_spread_even_if_it_takes_turns_with_another() {
        for size in [9, 12] {
            let mut nodes = cluster(&".".repeat(size));
            let mut tables = [vec![0; size], vec![0; size], vec![0; size]];
            for seed in 0..54 {
                let table = &mut tables[seed as usize % 3];
                nodes.iter_mut().zip(&*table).for_each(|(node, held)| node.related_bytes = *held);
                place_stripe(&mut nodes, &[1; 9], 3, seed).unwrap();
                *table = nodes.iter().map(|node| node.related_bytes).collect();
            }
            assert_eq!(tables.concat(), vec![18 * 6 / size as u64; 3 * size]);
        }
    }

    #[test]
    fn nodes_that_are_down_get_parity_or_nothing() {
        let chosen = place_stripe(&mut cluster("AbcDefghi"), &[1; 9], 3, 1).unwrap();
        assert_eq!(chosen[7..].iter().collect::<HashSet<_>>(), HashSet::from([&0, &3]));
        assert!(!place_stripe(&mut cluster("Abcdefghij"), &[1; 9], 3, 1).unwrap().contains(&0));
    }

    #[test]
    fn too_few_nodes_is_an_error() {
        let result = place_stripe(&mut cluster("abcd"), &[1; 9], 3, 1);
        assert_eq!(result, Err(TooFewNodes { needed: 9, available: 4 }));
    }

    #[test]
    fn a_spare_is_up_unused_and_in_a_zone_with_room() {
        assert_eq!(spare_nodes(&cluster("aabbcC"), &[0, 2], (3, 1), 1), [4]);
    }

    #[test]
    fn manifests_visit_every_zone_before_any_twice() {
        let nodes = cluster("aaabbbccC");
        let order = manifest_order(&nodes, &[], 5);
        assert_eq!((most_in_a_zone(&nodes, &order[..3]), order[8]), (1, 8));
    }
}

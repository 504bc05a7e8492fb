//! Nodes for the copies of an optimized table.

use std::collections::BTreeMap;

use crate::Candidate;

/// Nodes for each of `count` copies, beside another copy that has the `taken` ones.
///
/// A lost extent is rebuilt from all extents of another copy, so no failure should touch two.
/// Copies share no zone if there are enough, else no node if there are enough of those.
pub fn copy_nodes(nodes: &[Candidate], taken: &[usize], count: usize) -> Vec<Vec<usize>> {
    let mut zones = BTreeMap::<_, Vec<usize>>::new();
    for (at, node) in nodes.iter().enumerate() {
        zones.entry((&node.zone, node.zone.is_empty().then_some(at))).or_default().push(at);
    }
    let zones: Vec<Vec<usize>> = zones.into_values().collect();
    let singles: Vec<Vec<usize>> = (0..nodes.len()).map(|at| vec![at]).collect();
    let free = |domains: &[Vec<usize>], taken: &[usize]| {
        let mut domains = domains.to_vec();
        domains.retain(|domain| !domain.iter().any(|at| taken.contains(at)));
        domains
    };
    let ways = [free(&zones, taken), free(&singles, taken), zones, singles];
    let Some(mut domains) = ways.into_iter().find(|domains| domains.len() >= count.max(1)) else {
        return vec![(0..nodes.len()).collect(); count];
    };
    domains.sort_by_key(|domain| std::cmp::Reverse(domain.len()));
    let mut copies = vec![Vec::new(); count];
    for domain in domains {
        copies.iter_mut().min_by_key(|copy| copy.len()).into_iter().for_each(|c| c.extend(&domain));
    }
    copies
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stripes::tests::cluster;

    #[test]
    fn copies_lie_as_far_apart_as_the_nodes_allow() {
        let cases: [(_, &[usize], &[&[usize]]); 6] = [
            ("aabbcc", &[], &[&[0, 1], &[2, 3], &[4, 5]]),
            ("aaabc", &[], &[&[0, 1, 2], &[3, 4]]),
            ("aabbcc", &[0], &[&[2, 3], &[4, 5]]),
            ("aaaa", &[0], &[&[1, 3], &[2]]),
            ("...", &[0, 1, 2], &[&[0, 2], &[1]]),
            ("..", &[], &[&[0, 1], &[0, 1], &[0, 1]]),
        ];
        for (zones, taken, expected) in cases {
            assert_eq!(copy_nodes(&cluster(zones), taken, expected.len()), expected, "{zones}");
        }
    }
}

//! A balancer that knows how often each block is read, but not what with.

use std::collections::BTreeMap;

use facstore_placement::Cluster;

#[derive(Clone, Copy, PartialEq)]
struct Held {
    load: i64,
    stripe: usize,
    index: usize,
}

/// Gives blocks of the busiest node to the idlest, or exchanges them, until every node is within
/// `tolerance` of the mean or that no longer narrows the gap. Loads are by stripe and index.
pub(crate) fn balance(cluster: &mut Cluster, loads: BTreeMap<(usize, usize), i64>, tolerance: f64) {
    let mean = loads.values().sum::<i64>() as f64 / cluster.nodes.len() as f64;
    let mut held = vec![Vec::new(); cluster.nodes.len()];
    for ((stripe, index), load) in loads {
        held[cluster.stripes[stripe].blocks[index].node].push(Held { load, stripe, index });
    }
    loop {
        let loads: Vec<i64> = held.iter().map(|all| all.iter().map(|b| b.load).sum()).collect();
        if loads.iter().all(|&load| (load as f64 / mean - 1.0).abs() <= tolerance) {
            return;
        }
        let mut order: Vec<usize> = (0..held.len()).collect();
        order.sort_by_key(|&node| loads[node]);
        let from = order[held.len() - 1];
        let trade_with =
            |&to: &usize| Some((to, best_trade(&held[from], &held[to], loads[from] - loads[to])?));
        let Some((to, (given, taken))) = order.iter().find_map(trade_with) else { return };
        for (block, from, to) in [(given, from, to)].into_iter().chain(taken.map(|b| (b, to, from)))
        {
            held[from].retain(|other| *other != block);
            held[to].push(block);
            // A block that nobody reads makes way for one of its own stripe.
            let blocks = &mut cluster.stripes[block.stripe].blocks;
            blocks.iter_mut().filter(|mate| mate.node == to).for_each(|mate| mate.node = from);
            blocks[block.index].node = to;
        }
    }
}

fn best_trade(giver: &[Held], taker: &[Held], gap: i64) -> Option<(Held, Option<Held>)> {
    let can_join = |block: &Held, others: &[Held]| others.iter().all(|b| b.stripe != block.stripe);
    let back = taker.iter().copied().filter(|block| can_join(block, giver)).map(Some).chain([None]);
    let given = giver.iter().filter(|block| can_join(block, taker));
    let miss = |(given, taken): &(Held, Option<Held>)| {
        (2 * (given.load - taken.map_or(0, |taken| taken.load)) - gap).abs()
    };
    let trades = given.flat_map(|&given| back.clone().map(move |taken| (given, taken)));
    trades.filter(|trade| miss(trade) < gap).min_by_key(miss)
}

//! Rebalancing, on disks that lose power.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use facstore_store::{Progress, Rebalanced, StoreError};
use futures::TryStreamExt;

use crate::support::noise;
use crate::support::simulation::{Process, World};

type Objects = BTreeMap<String, Vec<u8>>;

async fn with_objects(nodes: usize, count: usize) -> (World, Process, Objects) {
    let world = World::new("2+1", nodes);
    let process = world.start().await;
    let objects: Objects = (0..count).map(|at| (at.to_string(), noise(20_000 + at))).collect();
    for (key, bytes) in &objects {
        process.put(key, bytes).await.unwrap();
    }
    (world, process, objects)
}

async fn rebalance(process: &Process, is_dry_run: bool) -> Result<Rebalanced, StoreError> {
    process.store.rebalance(is_dry_run, &Progress::default()).await
}

async fn assert_whole(world: &World, process: &Process, objects: &Objects) {
    let found = process.store.scrub(&Progress::default()).await.unwrap();
    assert_eq!(
        (found.damaged_blocks, found.damaged_manifests, process.degraded().await),
        (0, 0, 0)
    );
    world.assert_tidy(process).await;
    for (key, bytes) in objects {
        assert!(process.get(key).await.unwrap() == *bytes, "{key}");
    }
}

#[tokio::test]
async fn a_new_node_is_filled_just_as_the_dry_run_said() {
    let (mut world, process, objects) = with_objects(4, 40).await;
    world.add_drive();
    let process = world.restart(&process).await;
    let before = world.files();
    let planned = rebalance(&process, true).await.unwrap();
    assert_eq!((world.files(), planned.finished_moves), (before.clone(), 0));

    let done = rebalance(&process, false).await.unwrap();
    assert_eq!((done.finished_moves, done.problem), (planned.planned_moves, None));
    let mut arrivals: Vec<_> = planned.moves.iter().map(|made| made.to.0 as usize).collect();
    arrivals.sort_unstable();
    assert!(world.files().difference(&before).map(|file| file.0).eq(arrivals));

    let used: Vec<u64> = process.store.nodes().await.iter().map(|node| node.used_bytes).collect();
    let mean = used.iter().sum::<u64>() as f64 / 5.0;
    assert!(used.iter().all(|&bytes| (bytes as f64 / mean - 1.0).abs() < 0.1), "{used:?}");
    assert!((planned.planned_bytes as f64) < 1.1 * mean, "only the new node's share moves");
    assert_eq!(rebalance(&process, false).await.unwrap().planned_moves, 0);
    assert_whole(&world, &process, &objects).await;
}

/// With as many nodes as a stripe has blocks, every move is a swap.
#[tokio::test]
async fn a_crash_at_any_step_of_a_swap_keeps_every_block() {
    for writes in 0.. {
        let (world, process, objects) = with_objects(3, 3).await;
        process.heat(0, objects.keys(), 60).await;
        process.supply.writes.store(writes, Ordering::SeqCst);
        let outcome = rebalance(&process, false).await;
        let has_finished = !process.supply.has_failed();
        assert_whole(&world, &world.restart(&process).await, &objects).await;
        if has_finished {
            return assert!(outcome.unwrap().finished_moves >= 2 && writes > 10);
        }
    }
}

#[tokio::test]
async fn a_hot_node_is_relieved_under_a_reader_and_then_nothing_moves() {
    let (world, process, objects) = with_objects(3, 9).await;
    let mut opened = Vec::new();
    for key in objects.keys() {
        opened.push(process.store.open(key).await.unwrap());
    }
    process.heat(0, objects.keys(), 60).await;
    let done = rebalance(&process, false).await.unwrap();
    assert!(done.before.load_peak > 2.9 && done.after.load_peak < 1.6, "{done:?}");
    assert_eq!(rebalance(&process, false).await.unwrap().planned_moves, 0);
    for (opened, bytes) in opened.into_iter().zip(objects.values()) {
        let pieces = process.store.stream(opened, 0..bytes.len() as u64).unwrap();
        assert!(pieces.try_collect::<Vec<_>>().await.unwrap().concat() == *bytes);
    }
    assert_whole(&world, &process, &objects).await;
}

#[tokio::test]
async fn a_degraded_stripe_stays_put_and_a_full_disk_takes_nothing() {
    let (mut world, process, objects) = with_objects(3, 12).await;
    world.add_drive();
    let process = world.restart(&process).await;
    let before = world.files();

    world.drive(0).is_unplugged = true;
    let done = rebalance(&process, false).await.unwrap();
    assert!(done.held_back >= 12 && done.moves.iter().all(|made| made.block.is_none()), "{done:?}");
    world.drive(0).is_unplugged = false;

    process.supply.appends.store(0, Ordering::SeqCst);
    let done = rebalance(&process, false).await.unwrap();
    assert!(done.finished_moves == 0 && done.problem.is_some(), "{done:?}");
    assert!(before.iter().all(|file| !file.1.ends_with("block") || world.files().contains(file)));
    assert_whole(&world, &world.restart(&process).await, &objects).await;
}

#[tokio::test]
async fn a_node_that_takes_nothing_does_not_keep_another_empty() {
    let (mut world, process, objects) = with_objects(3, 24).await;
    (0..2).for_each(|_| world.add_drive());
    let process = world.restart(&process).await;
    world.drive(3).is_full = true;
    assert!(rebalance(&process, false).await.unwrap().problem.is_some());
    let blocks: Vec<u64> = process.store.nodes().await.iter().map(|node| node.blocks).collect();
    assert!(blocks[3] == 0 && blocks[4] >= 17, "{blocks:?}");
    assert_whole(&world, &process, &objects).await;
}

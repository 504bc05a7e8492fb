//! Which disks a get reads.

use std::time::Duration;

use crate::support::noise;
use crate::support::simulation::{Process, World};

const BLOCK: u64 = 1 << 16;

/// One stripe of 3+2, and its nodes.
async fn with_object(late_binding: usize) -> (World, Process, Vec<usize>) {
    let mut world = World::new("3+2", 5);
    world.late_binding = late_binding;
    let process = world.start().await;
    process.put("key", &noise(3 * BLOCK as usize)).await.unwrap();
    let nodes = process.nodes_of("key").await;
    (world, process, nodes)
}

/// How many times each of the stripe's blocks is read for the first so many.
async fn blocks_read(
    (world, process, nodes): &(World, Process, Vec<usize>),
    count: u64,
) -> Vec<u64> {
    nodes.iter().for_each(|&node| world.drive(node).bytes_read = 0);
    let found = process.read("key", 0..count * BLOCK).await.unwrap();
    assert!(found == noise(3 * BLOCK as usize)[..(count * BLOCK) as usize]);
    nodes.iter().map(|&node| world.drive(node).bytes_read / BLOCK).collect()
}

#[tokio::test]
async fn a_degraded_get_reads_no_block_twice() {
    let store = with_object(0).await;
    assert_eq!(blocks_read(&store, 3).await, [1, 1, 1, 0, 0]);
    store.0.drive(store.2[1]).is_unplugged = true;
    store.1.store.nodes().await;
    assert_eq!(blocks_read(&store, 3).await, [1, 0, 1, 1, 0]);
    assert_eq!(blocks_read(&store, 1).await, [1, 0, 0, 0, 0]);
}

#[tokio::test]
async fn a_disk_that_keeps_reads_waiting_is_passed_by() {
    let store = with_object(0).await;
    // Too short for a read to count as late.
    store.0.drive(store.2[0]).delay = Duration::from_millis(25);
    for _ in 0..3 {
        blocks_read(&store, 1).await;
    }
    assert_eq!(blocks_read(&store, 1).await, [0, 1, 1, 1, 0]);
    assert_eq!(blocks_read(&store, 3).await, [0, 1, 1, 1, 0]);
}

#[tokio::test]
async fn late_binding_asks_one_more_and_does_without_the_last() {
    let store = with_object(1).await;
    assert_eq!(blocks_read(&store, 1).await, [1, 0, 0, 0, 0]);
    store.0.drive(store.2[2]).delay = Duration::from_secs(1);
    assert_eq!(blocks_read(&store, 3).await, [1, 1, 0, 1, 0]);
}

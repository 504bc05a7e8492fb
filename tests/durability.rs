//! Puts against power cuts and full disks, and reads against every pattern of loss.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arrow::array::{Int32Array, RecordBatch};
use facstore_catalog::{Kv, Span, TableChange, TableName};
use facstore_codec::block::FRAME_BYTES;
use facstore_store::StoreError;

use crate::support::simulation::World;
use crate::support::{noise, parquet};

#[tokio::test]
async fn a_power_cut_at_any_write_leaves_the_old_object_or_the_new() {
    let (old, new) = (noise(1000), noise(50_000));
    for writes in 0.. {
        let world = World::new("3+2", 5);
        let process = world.start().await;
        process.put("key", &old).await.unwrap();
        process.supply.writes.store(writes, Ordering::SeqCst);
        let acknowledged = process.put("key", &new).await.is_ok();
        let was_cut = process.supply.has_failed();

        let process = world.restart(&process).await;
        let found = process.get("key").await.unwrap();
        assert!(found == new || (found == old && !acknowledged), "after {writes} writes");
        assert_eq!(process.degraded().await, 0, "after {writes} writes");
        world.assert_tidy(&process).await;
        if !was_cut {
            return assert!(acknowledged && writes > 40);
        }
    }
}

#[tokio::test]
async fn a_power_cut_at_any_write_drops_all_of_a_large_table_or_none() {
    let batch =
        RecordBatch::try_from_iter([("n", Arc::new(Int32Array::from(vec![1])) as _)]).unwrap();
    let file = parquet(&batch, Default::default());
    let drop_table = TableChange::Drop(TableName::parse("t").unwrap());
    let mut outcomes = Vec::new();
    for writes in 0..16 {
        let world = World::new("1+1", 2);
        let process = world.start().await;
        for number in 0..70 {
            process.put(&format!("public/t/{number}"), &file).await.unwrap();
        }
        process.supply.writes.store(writes, Ordering::SeqCst);
        let acknowledged = process.store.begin_writing().commit(&drop_table).await.is_ok();

        let process = world.restart(&process).await;
        let left = process.store.catalog().objects("", "", usize::MAX).await.unwrap().len();
        assert!(left == 0 || (left == 70 && !acknowledged), "{left} objects after {writes} writes");
        world.assert_tidy(&process).await;
        assert!(world.catalog.read(&[Span::prefix("staged/")]).await.unwrap()[0].is_empty());
        outcomes.push(left);
    }
    assert!(outcomes.contains(&0) && outcomes.contains(&70));
}

#[tokio::test]
async fn no_space_at_any_write_spares_the_old_object_and_the_node() {
    let (old, new) = (noise(1000), noise(3 << 20 | 1));
    for appends in 0.. {
        let world = World::new("2+2", 4);
        let process = world.start().await;
        process.put("key", &old).await.unwrap();
        process.supply.appends.store(appends, Ordering::SeqCst);
        let outcome = process.put("key", &new).await;
        assert!(matches!(outcome, Ok(_) | Err(StoreError::Full(_))), "{outcome:?}");

        world.cut_power(&process);
        let process = world.try_start(0).await.unwrap();
        assert_eq!(
            process.get("key").await.as_ref(),
            Some(if outcome.is_ok() { &new } else { &old })
        );
        let is_whole = process.degraded().await == 0;
        process.store.delete("key").await.unwrap();
        world.assert_tidy(&process).await;
        if outcome.is_ok() && is_whole {
            return assert!(appends > 8);
        }
    }
}

#[tokio::test]
async fn ranges_at_every_boundary_under_every_pattern_of_loss() {
    let block = 2 * FRAME_BYTES;
    for size in [1, 2, 3, 4, 3 * block - 1, 3 * block, 3 * block + 1] {
        let world = World::new("3+2", 5);
        let process = world.start().await;
        let data = noise(size as usize);
        process.put("key", &data).await.unwrap();
        let marks = [0, 1, FRAME_BYTES, block - 1, block, block + 1, 2 * block, size - 1, size];
        for lost in (0u32..32).filter(|lost| lost.count_ones() <= 2) {
            (0..5).for_each(|node| world.drive(node).is_unplugged = lost >> node & 1 == 1);
            process.store.nodes().await;
            let ranges = marks.iter().flat_map(|&start| marks.map(|end| start..end));
            for range in ranges.filter(|range| range.start < range.end && range.end <= size) {
                let found = process.read("key", range.clone()).await.unwrap();
                assert!(
                    found == data[range.start as usize..range.end as usize],
                    "{size} bytes, {range:?}, lost {lost:05b}"
                );
            }
        }
    }
}

#[tokio::test]
async fn sizes_around_a_full_stripe() {
    let world = World::new("1+1", 2);
    let process = world.start().await;
    let data = noise((16 << 20) + 1);
    for (size, stripes) in [(data.len() - 2, 1), (data.len() - 1, 1), (data.len(), 2)] {
        world.drive(0).is_unplugged = false;
        assert_eq!(
            process.put("key", &data[..size]).await.unwrap().object.record.stripes.len(),
            stripes
        );
        world.drive(0).is_unplugged = true;
        assert!(process.get("key").await.unwrap() == data[..size]);
    }
}

#[tokio::test]
async fn a_degraded_range_reads_one_frame_of_k_blocks() {
    let world = World::new("6+3", 9);
    let process = world.start().await;
    let data = noise(6 << 20);
    process.put("key", &data).await.unwrap();
    process.get("key").await;
    let read = async || {
        (0..9).for_each(|node| world.drive(node).bytes_read = 0);
        assert_eq!(process.read("key", 500_000..500_010).await.unwrap(), data[500_000..500_010]);
        (0..9).map(|node| world.drive(node).bytes_read / FRAME_BYTES).sum::<u64>()
    };
    assert_eq!(read().await, 1);
    let first = process.nodes_of("key").await[0];
    world.drive(first).is_unplugged = true;
    assert_eq!(read().await, 6);
}

#[tokio::test]
async fn a_slow_node_is_overtaken() {
    let world = World::new("2+1", 3);
    let process = world.start().await;
    let data = noise(100_000);
    process.put("key", &data).await.unwrap();
    process.get("key").await;
    let slow = process.nodes_of("key").await[0];
    (world.drive(slow).delay, world.drive(slow).bytes_read) = (Duration::from_secs(5), 0);
    assert_eq!(process.get("key").await.unwrap(), data);
    assert_eq!(
        std::mem::take(&mut *world.drive(slow)).bytes_read,
        0,
        "the read waited for the slow disk"
    );
}

#[tokio::test]
async fn silent_nodes_are_unavailable_and_empty_ones_are_loss() {
    let world = World::new("2+1", 3);
    let process = world.start().await;
    process.put("key", &noise(1000)).await.unwrap();
    process.get("key").await;
    let nodes = process.nodes_of("key").await;
    let set_unplugged =
        |is| nodes[..2].iter().for_each(|&node| world.drive(node).is_unplugged = is);
    set_unplugged(true);
    assert!(matches!(process.read("key", 0..1000).await, Err(StoreError::Unavailable(_))));
    set_unplugged(false);
    for (node, path) in world
        .files()
        .into_iter()
        .filter(|(node, path)| nodes[..2].contains(node) && path.ends_with("block"))
    {
        world.drive(node).lose(&path);
    }
    assert!(matches!(process.read("key", 0..1000).await, Err(StoreError::Lost(_))));
}

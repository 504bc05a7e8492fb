//! The ways in which stores have lost data to their own clean-up.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use facstore_catalog::{CatalogError, Kv, RedbKv, Span, Txn, Value};
use facstore_store::{Progress, StoreError};
use futures::TryStreamExt;

use crate::support::faulty::Drive;
use crate::support::noise;
use crate::support::simulation::{Process, World};

async fn with_object(code: &'static str, nodes: usize) -> (World, Process, Vec<u8>) {
    let world = World::new(code, nodes);
    let process = world.start().await;
    let data = noise(40_000);
    process.put("key", &data).await.unwrap();
    (world, process, data)
}

#[tokio::test]
async fn collection_during_an_upload_leaves_it_whole_or_fails_it() {
    for knows_of_it in [true, false] {
        let world = World::new("2+1", 3);
        let uploader = world.start().await;
        // A process that does not hear of the upload is like one whose peer has lost its lease.
        let collector = if knows_of_it { uploader.clone() } else { world.start().await };
        let paused = uploader.supply.pause_commits().await;
        let data = noise(9000);
        let collect = async {
            uploader.supply.until_a_commit_waits().await;
            // No clock needs advancing: collection does not consult one.
            collector.store.gc().await.unwrap();
            drop(paused);
        };
        let (put, ()) = tokio::join!(uploader.put("key", &data), collect);
        assert_eq!(put.is_ok(), knows_of_it);
        assert_eq!(collector.get("key").await, knows_of_it.then_some(data));
        world.assert_tidy(&collector).await;
    }
}

#[tokio::test]
async fn a_reader_finishes_on_its_snapshot_through_move_replace_and_delete() {
    let (world, process, data) = with_object("2+1", 6).await;
    let opened = process.store.open("key").await.unwrap();
    for node in process.nodes_of("key").await {
        process.store.drain(&node.to_string(), &Progress::default()).await.unwrap();
    }
    process.put("key", b"newer").await.unwrap();
    process.store.delete("key").await.unwrap();
    assert_eq!(process.store.gc().await.unwrap().waiting, 1);
    let pieces: Vec<_> =
        process.store.stream(opened, 0..40_000).unwrap().try_collect().await.unwrap();
    assert_eq!(pieces.concat(), data);
    assert_eq!(process.store.gc().await.unwrap().objects, 1);
    drop(world);
}

#[tokio::test]
async fn silent_or_slow_nodes_are_not_taken_for_empty() {
    let faults: [fn(&mut Drive, bool); 3] = [
        |drive, on| drive.is_unplugged = on,
        |drive, on| drive.listing_fails = on,
        |drive, on| drive.delay = Duration::from_millis(if on { 30 } else { 0 }),
    ];
    for fault in faults {
        let (world, process, data) = with_object("2+1", 4).await;
        let before = world.files();
        (0..3).for_each(|node| fault(&mut world.drive(node), true));
        let repaired = process.store.repair(&Progress::default()).await.unwrap();
        process.store.gc().await.unwrap();
        assert!(repaired.lost_keys.is_empty() && world.files().is_superset(&before));
        (0..3).for_each(|node| fault(&mut world.drive(node), false));
        assert_eq!(process.get("key").await.unwrap(), data);
        world.assert_tidy(&process).await;
    }
}

#[tokio::test]
async fn an_empty_or_foreign_catalog_deletes_nothing() {
    let (mut world, process, data) = with_object("2+1", 3).await;
    process.put("deleted", b"must not come back").await.unwrap();
    process.store.delete("deleted").await.unwrap();
    world.cut_power(&process);
    let before = world.files();

    world.catalog = with_object("2+1", 3).await.0.catalog;
    let refusal = world.try_start(i64::MAX).await.err().unwrap();
    assert!(refusal.to_string().contains("another store"), "{refusal}");

    world.catalog = Arc::new(RedbKv::in_memory().unwrap());
    let process = world.start().await;
    let is_closed = |error| matches!(error, StoreError::Catalog(CatalogError::NeedsRecovery));
    assert!(is_closed(process.store.gc().await.unwrap_err()));
    assert!(is_closed(process.store.repair(&Progress::default()).await.unwrap_err()));
    assert!(is_closed(process.read("key", 0..1).await.unwrap_err()));
    assert_eq!(world.files(), before);

    assert_eq!(process.store.recover(false, &Progress::default()).await.unwrap().objects, 1);
    assert_eq!((process.get("key").await, process.get("deleted").await), (Some(data), None));
    world.assert_tidy(&process).await;
}

async fn back_up(world: &World) -> Arc<RedbKv> {
    let backup = RedbKv::in_memory().unwrap();
    let entries = world.catalog.read(&[Span::prefix("")]).await.unwrap().remove(0);
    let writes = entries.into_iter().map(|entry| (entry.key, Value::Durable(entry.value.into())));
    backup.commit(Txn { expect: Vec::new(), writes: writes.collect() }).await.unwrap();
    Arc::new(backup)
}

async fn restore(world: &mut World, process: &Process, backup: Arc<RedbKv>) -> Process {
    world.catalog = backup;
    let process = world.restart(process).await;
    process.store.catalog().set_needs_recovery(true).await.unwrap();
    process.store.recover(false, &Progress::default()).await.unwrap();
    process
}

#[tokio::test]
async fn a_put_that_was_under_way_during_a_backup_survives_its_restoration() {
    let (mut world, process, _) = with_object("2+1", 3).await;
    let paused = process.supply.pause_commits().await;
    let (stored, backup) = tokio::join!(process.put("later", b"acknowledged"), async {
        process.supply.until_a_commit_waits().await;
        let backup = back_up(&world).await;
        drop(paused);
        backup
    });
    stored.unwrap();
    let process = restore(&mut world, &process, backup).await;
    world.assert_tidy(&process).await;
    assert_eq!(process.get("later").await.unwrap(), b"acknowledged");
}

#[tokio::test]
async fn blocks_that_moved_after_a_backup_are_found_again() {
    let (mut world, process, data) = with_object("2+1", 6).await;
    let backup = back_up(&world).await;
    for node in process.nodes_of("key").await {
        process.store.drain(&node.to_string(), &Progress::default()).await.unwrap();
    }
    let process = restore(&mut world, &process, backup).await;
    assert_eq!((process.get("key").await.unwrap(), process.degraded().await), (data, 0));
}

#[tokio::test]
async fn an_old_copy_of_the_catalog_deletes_nothing() {
    for restarted in [false, true] {
        let (mut world, mut process, _) = with_object("2+1", 3).await;
        let backup = back_up(&world).await;
        if restarted {
            process = world.restart(&process).await;
        }
        process.put("later", b"after the backup").await.unwrap();

        world.catalog = backup;
        let process = world.restart(&process).await;
        match process.store.gc().await {
            Ok(report) => assert!(report.unlisted_keys == ["later"] && !restarted),
            Err(error) => assert!(error.to_string().contains("recover") && restarted),
        }
        process.store.recover(false, &Progress::default()).await.unwrap();
        assert_eq!(process.get("later").await.unwrap(), b"after the backup");
    }
}

#[tokio::test]
async fn recovery_waits_for_nodes_that_may_hold_more() {
    let (mut world, process, data) = with_object("2+1", 3).await;
    world.catalog = Arc::new(RedbKv::in_memory().unwrap());
    (0..2).for_each(|node| world.drive(node).is_unplugged = true);
    let process = world.restart(&process).await;
    assert!(matches!(
        process.store.recover(false, &Progress::default()).await,
        Err(StoreError::Unavailable(_))
    ));
    world.drive(0).is_unplugged = false;
    process.store.recover(false, &Progress::default()).await.unwrap();
    assert_eq!(process.get("key").await.unwrap(), data);
    world.drive(1).is_unplugged = false;
    process.store.repair(&Progress::default()).await.unwrap();
    world.assert_tidy(&process).await;
}

#[tokio::test]
async fn repair_neither_blocks_nor_undoes_a_get_a_replace_or_a_delete() {
    for then_delete in [false, true] {
        let (world, repairer, data) = with_object("2+1", 4).await;
        let user = world.start().await;
        let down = repairer.nodes_of("key").await[0];
        world.drive(down).is_unplugged = true;
        let paused = repairer.supply.pause_commits().await;
        let meanwhile = async {
            repairer.supply.until_a_commit_waits().await;
            assert_eq!(repairer.get("key").await.unwrap(), data);
            user.store.nodes().await;
            user.put("key", b"newest").await.unwrap();
            if then_delete {
                user.store.delete("key").await.unwrap();
            }
            drop(paused);
        };
        let progress = Progress::default();
        tokio::join!(repairer.store.repair(&progress), meanwhile).0.unwrap();
        world.drive(down).is_unplugged = false;
        assert_eq!(user.get("key").await, (!then_delete).then(|| b"newest".to_vec()));
        user.store.nodes().await;
        world.assert_tidy(&user).await;
    }
}

#[tokio::test]
async fn collection_spares_a_moved_block_that_is_not_yet_committed() {
    let (world, process, _) = with_object("2+1", 4).await;
    let node = process.nodes_of("key").await[0].to_string();
    let paused = process.supply.pause_commits().await;
    let collect = async {
        process.supply.until_a_commit_waits().await;
        assert_eq!(process.store.gc().await.unwrap().stray_files, 0);
        drop(paused);
    };
    let progress = Progress::default();
    tokio::join!(process.store.drain(&node, &progress), collect).0.unwrap();
    assert_eq!(process.degraded().await, 0);
    world.assert_tidy(&process).await;
}

#[tokio::test]
async fn a_short_block_does_not_count_and_the_promised_losses_remain() {
    for index in 0..5 {
        let (world, process, data) = with_object("3+2", 5).await;
        let nodes = process.nodes_of("key").await;
        let (_, path) = world
            .files()
            .into_iter()
            .find(|(node, path)| *node == nodes[index] && path.ends_with("block"))
            .unwrap();
        world.drive(nodes[index]).damage(&path, |bytes| bytes.truncate(bytes.len() - 1));
        assert_eq!(process.store.health().await.unwrap().tolerable_failures, 1);
        for other in (0..5).filter(|other| *other != index) {
            world.drive(nodes[other]).is_unplugged = true;
            assert_eq!(process.get("key").await.unwrap(), data);
            world.drive(nodes[other]).is_unplugged = false;
        }
        assert_eq!(process.store.repair(&Progress::default()).await.unwrap().blocks, 1);
        assert_eq!(process.degraded().await, 0);
    }
}

#[tokio::test]
async fn a_crash_at_any_step_of_a_move_keeps_every_block() {
    for writes in 0.. {
        let (world, process, data) = with_object("2+1", 4).await;
        let node = process.nodes_of("key").await[0].to_string();
        process.supply.writes.store(writes, Ordering::SeqCst);
        let finished = process.store.drain(&node, &Progress::default()).await.is_ok();

        let process = world.restart(&process).await;
        process.store.gc().await.unwrap();
        let found = process.store.scrub(&Progress::default()).await.unwrap();
        assert_eq!(
            (found.verified_bytes, found.damaged_manifests),
            (60_000, 0),
            "after {writes} writes"
        );
        if process.store.nodes().await.len() == 4 {
            process.store.drain(&node, &Progress::default()).await.unwrap();
        }
        assert_eq!(process.get("key").await.unwrap(), data);
        world.assert_tidy(&process).await;
        if finished {
            return assert!(writes > 10);
        }
    }
}

#[tokio::test]
async fn the_most_endangered_stripe_is_repaired_first() {
    let world = World::new("2+2", 4);
    let process = world.start().await;
    for (key, losses) in [("a", 1), ("b", 1), ("c", 1), ("z", 2)] {
        let id = process.put(key, &noise(1000)).await.unwrap().object.record.id.to_string();
        let blocks = world
            .files()
            .into_iter()
            .filter(|(_, path)| path.contains(&id) && path.ends_with("block"));
        blocks.take(losses).for_each(|(node, path)| world.drive(node).lose(&path));
    }
    // Room for the two blocks of one stripe, and for the one that is repaired beside it.
    process.supply.appends.store(3, Ordering::SeqCst);
    process.store.repair(&Progress::default()).await.unwrap();
    let health = process.store.health().await.unwrap();
    assert!(health.degraded_stripes > 0 && health.tolerable_failures == 1, "{health:?}");
}

#[tokio::test]
async fn a_blank_disk_is_used_only_when_repair_is_ordered() {
    let (world, process, data) = with_object("2+1", 3).await;
    let unmounted = std::mem::take(&mut *world.drive(0));
    let process = world.restart(&process).await;
    assert!(process.store.nodes().await[0].problem.as_ref().unwrap().contains("missing or blank"));
    assert!(process.put("other", b"some bytes").await.is_err());
    process.store.gc().await.unwrap();
    assert!(world.drive(0).files().is_empty());

    // The disk comes back as it was before an object was deleted: stale, and not to be believed.
    process.store.repair(&Progress::default()).await.unwrap();
    assert_eq!((process.degraded().await, process.get("key").await), (0, Some(data)));
    process.store.delete("key").await.unwrap();
    world.assert_tidy(&process).await;
    *world.drive(0) = unmounted;
    let process = world.restart(&process).await;
    assert_eq!(process.store.recover(false, &Progress::default()).await.unwrap().objects, 0);
    world.assert_tidy(&process).await;
}

#[tokio::test]
async fn a_commit_that_lands_after_its_copy_was_collected_loses() {
    let (world, mover, data) = with_object("2+0", 3).await;
    // It does not hear of the move, like one whose peer has given up waiting for its commit.
    let collector = world.start().await;
    let record = mover.store.catalog().object("key").await.unwrap().unwrap();
    let node = record.stripes[0][0].0.to_string();
    let paused = mover.supply.pause_commits().await;
    let collect = async {
        mover.supply.until_a_commit_waits().await;
        assert!(collector.store.gc().await.unwrap().stray_files > 0);
        assert!(!collector.store.catalog().relocate(&record).await.unwrap());
        world.cut_power(&mover);
        drop(paused);
    };
    let progress = Progress::default();
    assert!(tokio::join!(mover.store.drain(&node, &progress), collect).0.is_err());
    assert_eq!(collector.get("key").await, Some(data));
}

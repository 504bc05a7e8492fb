//! Queries and repairs that meet a lost extent of an optimized table.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use facstore_catalog::{ObjectRecord, TableName};
use facstore_physical::Engine;
use facstore_store::Progress;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;

use crate::support::simulation::{Process, World, run};
use crate::support::{noise, parquet};

struct Lab {
    world: World,
    process: Process,
    engine: Engine,
}

impl Lab {
    async fn new(columns: Vec<(&str, ArrayRef)>, dimensions: &str) -> Self {
        let world = World::new("2+1", 6);
        let process = world.start().await;
        let file =
            parquet(&RecordBatch::try_from_iter(columns).unwrap(), WriterProperties::builder());
        process.put("public/t/f", &file).await.unwrap();
        let engine = process.engine();
        run(&engine, &format!("optimize t dimensions ({dimensions})"), "auto").await.unwrap();
        Self { world, process, engine }
    }

    /// By partition.
    async fn extents(&self, dimension: u32) -> Vec<Arc<ObjectRecord>> {
        let table = self.process.store.catalog().table(&TableName::parse("t").unwrap()).await;
        let extents = table.unwrap().unwrap().copies.super_extents.remove(0).extents;
        extents
            .into_iter()
            .filter(|each| each.0.dimension == dimension)
            .map(|each| each.1)
            .collect()
    }

    /// Spoils the frame so far into the extent.
    fn damage(&self, extent: &ObjectRecord, share: f64) {
        let (block, node, len) = extent.blocks().next().unwrap();
        let mut drive = self.world.drive(node.0 as usize);
        let path = drive.files().into_iter().find(|path| path.ends_with(&format!("{block}.block")));
        drive.damage(&path.unwrap(), |bytes| bytes[(len as f64 * share) as usize] ^= 1);
    }

    /// Returns the bytes that it read from the disks.
    async fn repair(&self) -> u64 {
        self.process.store.scrub(&Progress::default()).await.unwrap();
        assert!(self.process.degraded().await > 0);
        let take = |node| std::mem::take(&mut self.world.drive(node).bytes_read);
        (0..self.world.nodes()).map(take).for_each(drop);
        assert_eq!(self.process.store.repair(&Progress::default()).await.unwrap().problem, None);
        let read = (0..self.world.nodes()).map(take).sum();
        assert_eq!(self.process.degraded().await, 0);
        read
    }

    /// Returns whether the plan was to read that copy.
    async fn check(&self, sql: &str, copy: &str) -> bool {
        let plan = run(&self.engine, &format!("explain {sql}"), "always").await.unwrap();
        let [found, expected] = ["always", "never"].map(|copies| run(&self.engine, sql, copies));
        assert!(found.await.unwrap() == expected.await.unwrap(), "{sql}");
        plan.concat().concat().contains(&format!("copy={copy}"))
    }
}

fn numbers(rows: usize, seed: u64, draw: impl Fn(&mut StdRng) -> Option<i64>) -> ArrayRef {
    let mut rng = StdRng::seed_from_u64(seed);
    Arc::new(Int64Array::from_iter((0..rows).map(|_| draw(&mut rng))))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_extent_is_rebuilt_from_its_buckets_or_else_from_the_originals() {
    let column =
        |seed| numbers(8000, seed, |rng| rng.random_ratio(9, 10).then(|| rng.random_range(0..999)));
    let payload = Arc::new(BinaryArray::from_iter_values(noise(8000 * 600).chunks(600)));
    let lab = Lab::new(
        vec![("a", column(1)), ("b", column(2)), ("c", column(3)), ("x", payload)],
        "a, b, c",
    )
    .await;
    for (dimension, partition) in [(0, 0), (1, 2), (2, 5)] {
        let lost = lab.extents(dimension).await.remove(partition);
        lab.damage(&lost, 0.5);
        let read = lab.repair().await as f64 / lost.size() as f64;
        assert!((0.9..1.5).contains(&read), "{read}");
        let rebuilt = lab.extents(dimension).await.remove(partition);
        assert!(rebuilt.id != lost.id && rebuilt.stripes[0][0].0 == lost.stripes[0][0].0);
    }
    for dimension in 0..3 {
        lab.extents(dimension).await.iter().for_each(|extent| lab.damage(extent, 0.1));
    }
    lab.repair().await;
    for name in ["a", "b", "c"] {
        let sql =
            format!("select {name}, count(*), sum(a + b + c), max(x) from t group by 1 order by 1");
        assert!(lab.check(&sql, name).await);
    }
    lab.world.assert_tidy(&lab.process).await;
}

/// Nearly all rows tie in both dimensions, so one bucket has several row groups.
#[tokio::test(flavor = "multi_thread")]
async fn a_query_that_meets_rot_takes_just_the_missing_rows_from_the_originals() {
    const ROWS: usize = 280_000;
    let column = |seed| numbers(ROWS, seed, |rng| Some(rng.random_range(-200..3).max(0)));
    let x = numbers(ROWS, 3, |rng| Some(rng.random_range(0..1 << 40)));
    let lab = Lab::new(vec![("a", column(1)), ("b", column(2)), ("x", x)], "a, b").await;
    let queries = [
        "select count(*), sum(x) from t where a = 0 and x % 3 = 1",
        "select x from t where a = 0 and x % 1000 = 1 order by x",
    ];
    // The second time, the extent is one that was rebuilt from the other copy.
    for sql in queries {
        lab.damage(&lab.extents(0).await[0], 0.6);
        assert!(lab.check(sql, "a").await);
        assert!(!lab.check(sql, "a").await, "the next query does without it");
        lab.repair().await;
    }
    assert!(lab.check(queries[0], "a").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_full_disk_nor_a_file_that_does_not_fit_holds_up_repair() {
    let lab = Lab::new(vec![("a", numbers(2000, 1, |rng| Some(rng.random())))], "a").await;
    let lost = lab.extents(0).await.remove(0);
    lab.damage(&lost, 0.5);
    lab.world.drive(lost.stripes[0][0].0.0 as usize).is_full = true;
    lab.repair().await;
    let moved = lab.extents(0).await.remove(0);
    assert!(moved.stripes[0][0].0 != lost.stripes[0][0].0);
    lab.world.drive(lost.stripes[0][0].0.0 as usize).is_full = false;

    let text = Arc::new(BinaryArray::from_iter_values(["x"])) as ArrayRef;
    let misfit =
        parquet(&RecordBatch::try_from_iter([("a", text)]).unwrap(), WriterProperties::builder());
    lab.process.put("public/t/misfit", &misfit).await.unwrap();
    lab.damage(&moved, 0.5);
    lab.repair().await;
    assert!(lab.process.store.catalog().super_extents().await.unwrap().is_empty());
}

//! Random operations and faults, held against a map in memory.
//!
//! `MODEL_OPERATIONS` sets the length of the run and `MODEL_SEED` its seed. A seed repeats the
//! operations; object ids and the order of concurrent writes are not drawn from it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use facstore_catalog::{RedbKv, TableName};
use facstore_codec::Layout;
use facstore_physical::Engine;
use facstore_store::Progress;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;

use crate::support::simulation::{Process, World, run};
use crate::support::{noise, parquet, setting};

const FIRST_NODES: usize = 5;
const MOST_NODES: usize = 8;
const PARITY: usize = 2;

#[derive(Clone, Debug, PartialEq)]
struct Content {
    bytes: Vec<u8>,
    /// The column `n` of a table's file.
    numbers: Vec<i64>,
}

struct Run {
    rng: StdRng,
    world: World,
    process: Process,
    engine: Option<Engine>,
    model: BTreeMap<String, Content>,
    /// Nodes that have been down or damaged since the last full repair. Never more than m.
    hurt: BTreeSet<usize>,
    counts: BTreeMap<&'static str, u64>,
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_acknowledged_is_lost_and_no_block_leaks() {
    let (seed, operations) = (setting("MODEL_SEED", 1), setting("MODEL_OPERATIONS", 1500));
    println!("MODEL_SEED={seed}");
    let world = World::new("3+2", FIRST_NODES);
    let process = world.start().await;
    let rng = StdRng::seed_from_u64(seed);
    let mut run = Run {
        rng,
        world,
        process,
        engine: None,
        model: BTreeMap::new(),
        hurt: BTreeSet::new(),
        counts: BTreeMap::new(),
    };
    for _ in 0..operations {
        let name = run.step().await;
        *run.counts.entry(name).or_default() += 1;
    }
    run.heal().await;
    println!("{operations} operations: {:?}", run.counts);
    assert!(operations < 1000 || run.counts["(blocks and manifests moved)"] > 20);
    assert!(operations < 1000 || run.counts["query on copies"] > 5);
}

impl Run {
    async fn step(&mut self) -> &'static str {
        match self.rng.random_range(0..226) {
            0..60 => self.write(false).await,
            60..76 => self.write(true).await,
            76..136 => self.read().await,
            136..156 => self.query().await,
            156..172 => self.hurt_a_node(),
            172..180 => self.upkeep(false).await,
            180..188 => self.upkeep(true).await,
            188..192 => self.restart().await,
            192..199 => self.heal().await,
            199..205 => self.rebalance(false).await,
            205..211 => self.rebalance(true).await,
            211..220 => self.optimize(false).await,
            220..224 => self.optimize(true).await,
            224 => self.add_node().await,
            _ => self.lose_catalog().await,
        }
    }

    fn key(&mut self) -> String {
        format!(
            "{}{}",
            ["public/t/", "file "].choose(&mut self.rng).unwrap(),
            self.rng.random_range(0..6)
        )
    }

    fn content(&mut self, key: &str) -> Content {
        if !key.starts_with("public/") {
            return Content {
                bytes: noise(self.rng.random_range(0..1 << 17) >> self.rng.random_range(0..17)),
                numbers: Vec::new(),
            };
        }
        let numbers: Vec<i64> =
            (0..self.rng.random_range(0..800)).map(|_| self.rng.random_range(0..1000)).collect();
        let columns = [
            ("n", Arc::new(Int64Array::from(numbers.clone())) as ArrayRef),
            ("s", Arc::new(StringArray::from_iter_values(numbers.iter().map(i64::to_string)))),
        ];
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(320));
        Content {
            bytes: parquet(&RecordBatch::try_from_iter(columns).unwrap(), properties),
            numbers,
        }
    }

    /// A put, a replace or a delete. After a power cut it may have happened or not, but not by half.
    async fn write(&mut self, cut_power: bool) -> &'static str {
        let key = self.key();
        let old = self.model.get(&key).cloned();
        let new = (old.is_none() || self.rng.random_bool(0.7)).then(|| self.content(&key));
        let layout = *[Layout::Auto, Layout::Chunks, Layout::Fixed].choose(&mut self.rng).unwrap();
        if cut_power {
            self.process.supply.writes.store(
                self.rng.random_range(0..if new.is_some() { 75 } else { 8 }),
                Ordering::SeqCst,
            );
        }
        let outcome = match &new {
            Some(content) => self.process.put_as(&key, &content.bytes, layout).await.map(drop),
            None => self.process.store.delete(&key).await,
        };
        assert!(outcome.is_ok() || cut_power || self.hurt.len() == PARITY, "{outcome:?}");
        if cut_power {
            self.restart().await;
        }
        let found = self.process.get(&key).await;
        let happened =
            outcome.is_ok() || (cut_power && found.as_ref() == new.as_ref().map(|new| &new.bytes));
        let name = match (cut_power, &old, &new) {
            (true, ..) => "write cut by power loss",
            (_, None, _) => "put",
            (_, _, Some(_)) => "replace",
            _ => "delete",
        };
        let expected = if happened { new } else { old };
        assert!(
            found.as_ref() == expected.as_ref().map(|content| &content.bytes),
            "{key} after {name}"
        );
        match expected {
            Some(content) => self.model.insert(key, content),
            None => self.model.remove(&key),
        };
        name
    }

    async fn read(&mut self) -> &'static str {
        let key = self.key();
        match self.model.get(&key) {
            None => assert_eq!(self.process.get(&key).await, None),
            Some(Content { bytes, .. }) => {
                let start = self.rng.random_range(0..=bytes.len());
                let end = self.rng.random_range(start..=bytes.len());
                assert!(
                    self.process.read(&key, start as u64..end as u64).await.unwrap()
                        == bytes[start..end],
                    "{key}"
                );
            }
        }
        "get"
    }

    fn engine(&mut self) -> &Engine {
        self.engine.get_or_insert_with(|| self.process.engine())
    }

    fn has_table(&self) -> bool {
        self.model.keys().any(|key| key.starts_with("public/"))
    }

    async fn query(&mut self) -> &'static str {
        let bound = self.rng.random_range(0..1000);
        let (scan, has_table) = (format!("select s from t where n < {bound}"), self.has_table());
        let found = match run(self.engine(), &scan, "never").await {
            Ok(found) if has_table => found.concat(),
            Err(error) if !has_table && error.to_string().contains("not found") => return "query",
            other => panic!("a table that exists is {has_table}, and the query gave {other:?}"),
        };
        let numbers = self.model.values().flat_map(|content| &content.numbers);
        let expected: Vec<String> = numbers.filter(|n| **n < bound).map(i64::to_string).collect();
        assert_eq!(found, expected);

        if self.process.store.catalog().super_extents().await.unwrap().is_empty() {
            return "query";
        }
        let mut counts = BTreeMap::<String, usize>::new();
        expected.into_iter().for_each(|text| *counts.entry(text).or_default() += 1);
        let key = ["n", "s"].choose(&mut self.rng).unwrap();
        let sql = format!(
            "select min(a.s), count(*) from t a join t b using ({key}) where a.n < {bound} group by a.{key} order by 1"
        );
        let pairs = counts.into_iter().map(|(text, count)| vec![text, (count * count).to_string()]);
        assert_eq!(run(self.engine(), &sql, "always").await.unwrap(), pairs.collect::<Vec<_>>());
        "query on copies"
    }

    async fn optimize(&mut self, cut_power: bool) -> &'static str {
        let aims = [
            "dimensions (n, s)",
            "dimensions (n, s)",
            "dimensions (n, s)",
            "dimensions (s)",
            "undo",
        ];
        let sql = format!("optimize t {}", aims.choose(&mut self.rng).unwrap());
        if cut_power {
            self.process.supply.writes.store(self.rng.random_range(0..250), Ordering::SeqCst);
        }
        let outcome = run(self.engine(), &sql, "auto").await;
        if cut_power {
            self.restart().await;
            return "optimize cut by power loss";
        }
        assert!(outcome.is_ok() || !self.has_table() || !self.hurt.is_empty(), "{outcome:?}");
        self.query().await;
        "optimize"
    }

    fn hurt_a_node(&mut self) -> &'static str {
        let node = match self.hurt.len() {
            PARITY => *self.hurt.iter().choose(&mut self.rng).unwrap(),
            _ => self.rng.random_range(0..self.world.nodes()),
        };
        self.hurt.insert(node);
        let mut drive = self.world.drive(node);
        // Drawn before the files are looked at, so that the seed alone decides what comes next.
        let (kind, pick, offset) =
            (self.rng.random_range(0..10), self.rng.random::<u32>(), self.rng.random::<u32>());
        let files = drive.files();
        match (kind, files.get(pick as usize % files.len().max(1))) {
            (0..2, Some(path)) => drive.lose(path),
            (2..4, Some(path)) => {
                drive.damage(path, |bytes| bytes.truncate(offset as usize % bytes.len().max(1)))
            }
            (4..7, Some(path)) => drive.damage(path, |bytes| {
                let at = offset as usize % bytes.len().max(1);
                bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1);
            }),
            (7, _) => *drive = Default::default(),
            _ => drive.is_unplugged ^= true,
        }
        "node down, up, wiped or damaged"
    }

    async fn upkeep(&mut self, cut_power: bool) -> &'static str {
        if cut_power {
            self.process.supply.writes.store(self.rng.random_range(0..40), Ordering::SeqCst);
        }
        self.engine();
        let store = &self.process.store;
        let outcome = match self.rng.random_bool(0.5) {
            true => store
                .repair(&Progress::default())
                .await
                .map(|report| assert!(cut_power || report.lost_keys.is_empty())),
            false => store.gc().await.map(drop),
        };
        if !cut_power {
            outcome.unwrap();
            return "repair or collection";
        }
        self.restart().await;
        "repair or collection cut by power loss"
    }

    /// After reads that make one node hot.
    async fn rebalance(&mut self, cut_power: bool) -> &'static str {
        let node = self.rng.random_range(0..self.world.nodes());
        self.process.heat(node, self.model.keys(), 8).await;
        if cut_power {
            self.process.supply.writes.store(self.rng.random_range(0..60), Ordering::SeqCst);
        }
        let outcome = self.process.store.rebalance(false, &Progress::default()).await;
        if cut_power {
            self.restart().await;
            return "rebalance cut by power loss";
        }
        let done = outcome.unwrap();
        assert!(done.problem.is_none() || !self.hurt.is_empty(), "{done:?}");
        *self.counts.entry("(blocks and manifests moved)").or_default() += done.finished_moves;
        "rebalance"
    }

    async fn add_node(&mut self) -> &'static str {
        if self.world.nodes() == MOST_NODES {
            return self.restart().await;
        }
        self.heal().await;
        self.world.add_drive();
        self.restart().await;
        "node added"
    }

    async fn restart(&mut self) -> &'static str {
        self.engine = None;
        self.process = self.world.restart(&self.process).await;
        "power loss"
    }

    /// Brings everything back, and checks the whole store against the model.
    async fn heal(&mut self) -> &'static str {
        (0..self.world.nodes()).for_each(|node| self.world.drive(node).is_unplugged = false);
        self.engine();
        let (store, progress) = (&self.process.store, &Progress::default());
        store.scrub(progress).await.unwrap();
        assert_eq!(store.repair(progress).await.unwrap().problem, None);
        assert_eq!(self.process.degraded().await, 0);
        self.hurt.clear();
        // A query's last tasks may still be letting go of their snapshot.
        self.engine = None;
        for _ in 0..100 {
            if store.gc().await.unwrap().waiting == 0 {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        self.world.assert_tidy(&self.process).await;
        let listed = store.catalog().objects("", "", usize::MAX).await.unwrap();
        let (extents, own): (Vec<_>, Vec<_>) = listed.iter().partition(|object| object.is_extent());
        assert!(own.iter().map(|object| &object.key).eq(self.model.keys()));
        let table = store.catalog().table(&TableName::parse("t").unwrap()).await.unwrap();
        assert_eq!(extents.len(), table.map_or(0, |table| table.copies.extents().count()));
        for (key, content) in &self.model {
            assert!(self.process.get(key).await.unwrap() == content.bytes, "{key}");
        }
        "scrub, repair, collect and audit"
    }

    async fn lose_catalog(&mut self) -> &'static str {
        self.heal().await;
        self.world.catalog = Arc::new(RedbKv::in_memory().unwrap());
        self.restart().await;
        self.process.store.recover(false, &Progress::default()).await.unwrap();
        self.heal().await;
        "catalog lost and recovered"
    }
}

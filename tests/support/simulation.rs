//! The real store, over disks and a catalog that fail on command.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use facstore_catalog::{Catalog, CatalogError, RedbKv};
use facstore_codec::Layout;
use facstore_physical::{Caller, Engine, Limits, Outcome, Request};
use facstore_store::{Config, Embedded, PutOptions, Store, StoreError, Stored, UpkeepConfig};
use futures::TryStreamExt;

use super::faulty::{Drive, SimulatedDisk, SimulatedKv, Supply};

/// What outlives the process.
pub(crate) struct World {
    code: &'static str,
    drives: Vec<Arc<Mutex<Drive>>>,
    pub(crate) catalog: Arc<RedbKv>,
    pub(crate) late_binding: usize,
}

/// One run of the process.
#[derive(Clone)]
pub(crate) struct Process {
    pub(crate) store: Arc<Store>,
    pub(crate) supply: Arc<Supply>,
}

impl World {
    pub(crate) fn new(code: &'static str, nodes: usize) -> Self {
        Self {
            code,
            drives: (0..nodes).map(|_| Arc::default()).collect(),
            catalog: Arc::new(RedbKv::in_memory().unwrap()),
            late_binding: 0,
        }
    }

    pub(crate) fn nodes(&self) -> usize {
        self.drives.len()
    }

    /// It becomes a node at the next start.
    pub(crate) fn add_drive(&mut self) {
        self.drives.push(Arc::default());
    }

    pub(crate) fn drive(&self, node: usize) -> std::sync::MutexGuard<'_, Drive> {
        self.drives[node].lock().unwrap()
    }

    pub(crate) async fn start(&self) -> Process {
        self.try_start(i64::MAX).await.unwrap()
    }

    pub(crate) async fn try_start(&self, appends: i64) -> Result<Process, StoreError> {
        let (writes, appends) = (i64::MAX.into(), appends.into());
        let supply = Arc::new(Supply {
            writes,
            appends,
            commits: Arc::default(),
            commits_waiting: 0.into(),
        });
        let disk = |(node, drive): (usize, &Arc<_>)| {
            (node.to_string(), Arc::new(SimulatedDisk(Arc::clone(drive), supply.clone())) as _)
        };
        let parts = Embedded {
            catalog: Catalog::new(Arc::new(SimulatedKv(self.catalog.clone(), supply.clone()))),
            disks: self.drives.iter().enumerate().map(disk).collect(),
        };
        let upkeep = UpkeepConfig {
            repair_grace: Duration::from_secs(600),
            scrub_interval: Duration::MAX,
            bytes_per_second: 0,
            rebalance_interval: Duration::ZERO,
            rebalance_bytes_per_second: 0,
        };
        let config = Config {
            code: self.code.parse().ok(),
            budget: 0.02,
            spool_dir: std::env::temp_dir(),
            late_binding: self.late_binding,
            upkeep,
            master_keys: Default::default(),
            clouds: Default::default(),
        };
        Ok(Process { store: parts.start(config).await?, supply })
    }

    pub(crate) fn cut_power(&self, process: &Process) {
        process.supply.writes.store(-1, Ordering::SeqCst);
        (0..self.drives.len()).for_each(|node| self.drive(node).lose_unsynced());
    }

    pub(crate) async fn restart(&self, process: &Process) -> Process {
        self.cut_power(process);
        self.start().await
    }

    /// Every file, as its node and path.
    pub(crate) fn files(&self) -> BTreeSet<(usize, String)> {
        (0..self.drives.len())
            .flat_map(|node| self.drive(node).files().into_iter().map(move |path| (node, path)))
            .collect()
    }

    /// Collects, then demands that the files are exactly those that the catalog refers to.
    pub(crate) async fn assert_tidy(&self, process: &Process) {
        process.store.gc().await.unwrap();
        let mut expected = BTreeSet::new();
        for object in process.store.catalog().objects("", "", usize::MAX).await.unwrap() {
            expected.extend(
                object.blocks().map(|(block, node, _)| (node.0 as usize, format!("{block}.block"))),
            );
            expected.extend(
                object
                    .manifest_nodes
                    .iter()
                    .map(|node| (node.0 as usize, format!("{}.manifest", object.id))),
            );
            for stripe in &object.stripes {
                assert_eq!(
                    stripe.iter().map(|(node, _)| node).collect::<BTreeSet<_>>().len(),
                    stripe.len()
                );
            }
        }
        let found =
            self.files().into_iter().map(|(node, path)| (node, path[3..].to_owned())).collect();
        assert_eq!(expected, found);
    }
}

impl Process {
    pub(crate) async fn put(&self, key: &str, bytes: &[u8]) -> Result<Stored, StoreError> {
        self.put_as(key, bytes, Layout::Auto).await
    }

    pub(crate) async fn put_as(
        &self,
        key: &str,
        bytes: &[u8],
        layout: Layout,
    ) -> Result<Stored, StoreError> {
        let mut spool = self.store.spool().await?;
        spool.write(bytes.to_vec().into()).await?;
        let condition = facstore_catalog::Condition { replace: true, ..Default::default() };
        self.store.put(key, spool, &PutOptions { layout, condition, ..Default::default() }).await
    }

    /// `None` if there is no such key.
    pub(crate) async fn get(&self, key: &str) -> Option<Vec<u8>> {
        match self.read(key, 0..u64::MAX).await {
            Err(StoreError::Catalog(CatalogError::NotFound(_))) => None,
            bytes => Some(bytes.unwrap()),
        }
    }

    pub(crate) async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>, StoreError> {
        let opened = self.store.open(key).await?;
        let range = range.start..range.end.min(opened.0.record.size());
        Ok(self.store.stream(opened, range)?.try_collect::<Vec<_>>().await?.concat())
    }

    /// Repair needs one for the extents of copies.
    pub(crate) fn engine(&self) -> Engine {
        let limits = Limits {
            memory_bytes: 1 << 30,
            cache_bytes: 1 << 20,
            spill_dir: std::env::temp_dir(),
            timeout: Duration::from_secs(600),
            concurrent_statements: 8,
        };
        Engine::new(self.store.clone(), limits).unwrap()
    }

    pub(crate) async fn degraded(&self) -> u64 {
        let health = self.store.health().await.unwrap();
        health.degraded_stripes + health.degraded_manifests + health.lost_extents
    }

    /// Reads a byte of each data block that the node has of these objects, some times over.
    pub(crate) async fn heat(
        &self,
        node: usize,
        keys: impl Iterator<Item = &String>,
        times: usize,
    ) {
        for key in keys {
            let (object, _pin) = self.store.open(key).await.unwrap();
            let mut start = 0;
            for segment in object.manifest.plan.locate(0..object.record.size()) {
                let holder =
                    object.record.stripes[segment.stripe as usize][segment.index as usize].0;
                for _ in (0..times).filter(|_| holder.0 as usize == node) {
                    self.read(key, start..start + 1).await.unwrap();
                }
                start += segment.len;
            }
        }
    }

    /// The node of each block of an object's first stripe.
    pub(crate) async fn nodes_of(&self, key: &str) -> Vec<usize> {
        let object = self.store.catalog().object(key).await.unwrap().unwrap();
        object.stripes[0].iter().map(|(node, _)| node.0 as usize).collect()
    }
}

/// With `facstore.copies` set so.
pub(crate) async fn run(
    engine: &Engine,
    sql: &str,
    copies: &str,
) -> datafusion::common::Result<Vec<Vec<String>>> {
    let caller = Caller { may_write: true, ..Caller::default() };
    let mut request = Request { sql: sql.into(), caller, ..Request::default() };
    request.settings.set("facstore.copies", Some(copies.into()));
    Ok(match engine.execute(request).await? {
        Outcome::Rows(batches) => super::rows(&batches.try_collect::<Vec<_>>().await?),
        _ => Vec::new(),
    })
}

//! The real store over disks and a catalog that fail on command.
//!
//! A power cut drops every byte and every name that was not synced, which no real disk will do on
//! request.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use facstore_catalog::{Catalog, CatalogError, Entry, Kv, RedbKv, Span, Txn};
use facstore_codec::Layout;
use facstore_store::{Config, Disk, Embedded, PutOptions, Store, StoreError, Stored, UpkeepConfig};
use futures::TryStreamExt;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};

#[derive(Debug, Default)]
struct Inode {
    bytes: Vec<u8>,
    synced_len: usize,
}

/// Paths to files, with `None` for a directory.
type Names = BTreeMap<String, Option<Arc<Mutex<Inode>>>>;

#[derive(Debug, Default)]
pub(crate) struct Drive {
    names: Names,
    synced_names: Names,
    pub(crate) is_unplugged: bool,
    pub(crate) listing_fails: bool,
    pub(crate) delay: Duration,
    pub(crate) bytes_read: u64,
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Drive {
    fn file(&self, path: &str) -> io::Result<std::sync::MutexGuard<'_, Inode>> {
        Ok(self
            .names
            .get(path)
            .and_then(Option::as_ref)
            .ok_or(ErrorKind::NotFound)?
            .lock()
            .unwrap())
    }

    fn dir(&self, path: &str) -> io::Result<()> {
        self.names.get(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn lose_unsynced(&mut self) {
        let synced = self.synced_names.clone();
        self.synced_names.retain(|path, _| synced.contains_key(parent(path)));
        self.names = self.synced_names.clone();
        for mut inode in self.names.values().flatten().map(|inode| inode.lock().unwrap()) {
            let len = inode.synced_len;
            inode.bytes.truncate(len);
        }
    }

    /// The paths of blocks, manifests and leftovers.
    pub(crate) fn files(&self) -> Vec<String> {
        self.names.keys().filter(|path| path.contains('/')).cloned().collect()
    }

    pub(crate) fn damage(&mut self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        change(&mut self.file(path).unwrap().bytes);
    }

    pub(crate) fn lose(&mut self, path: &str) {
        self.names.remove(path);
        self.synced_names.remove(path);
    }
}

/// What one run of the process may still do.
#[derive(Debug)]
pub(crate) struct Supply {
    /// Writes to the disks and the catalog before the power fails.
    pub(crate) writes: AtomicI64,
    /// Appends before every disk is full.
    pub(crate) appends: AtomicI64,
    /// Held to pause the catalog's commits that write an object's record.
    commits: Arc<RwLock<()>>,
    pub(crate) commits_waiting: AtomicU64,
}

impl Supply {
    fn has_power(&self, is_write: bool) -> bool {
        self.writes.fetch_sub(is_write.into(), Ordering::SeqCst) >= i64::from(is_write)
    }

    pub(crate) fn has_failed(&self) -> bool {
        !self.has_power(false)
    }

    pub(crate) async fn pause_commits(&self) -> OwnedRwLockWriteGuard<()> {
        self.commits.clone().write_owned().await
    }

    pub(crate) async fn until_a_commit_waits(&self) {
        while self.commits_waiting.load(Ordering::SeqCst) == 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

#[derive(Debug)]
struct SimulatedDisk(Arc<Mutex<Drive>>, Arc<Supply>);

impl SimulatedDisk {
    fn with<T>(
        &self,
        is_write: bool,
        work: impl FnOnce(&mut Drive) -> io::Result<T>,
    ) -> io::Result<T> {
        let delay = self.0.lock().unwrap().delay;
        std::thread::sleep(delay);
        let mut drive = self.0.lock().unwrap();
        if drive.is_unplugged || !self.1.has_power(is_write) {
            return Err(io::Error::other("no power"));
        }
        work(&mut drive)
    }
}

impl Disk for SimulatedDisk {
    fn create_dir(&self, path: &str) -> io::Result<()> {
        self.with(true, |drive| {
            if path.is_empty() {
                drive.synced_names.insert(String::new(), None);
            } else {
                drive.dir("")?;
            }
            drive.names.insert(path.into(), None);
            Ok(())
        })
    }

    fn append(&self, path: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        self.with(true, |drive| {
            drive.dir(parent(path))?;
            if offset == 0 {
                drive.names.insert(path.into(), Some(Arc::default()));
            }
            let mut file = drive.file(path)?;
            assert_eq!(file.bytes.len() as u64, offset);
            let fits = self.1.appends.fetch_sub(1, Ordering::SeqCst) > 0;
            file.bytes.extend(if fits { data } else { &data[..data.len() / 2] });
            if fits { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
        })
    }

    fn sync(&self, path: &str) -> io::Result<()> {
        self.with(true, |drive| {
            if let Ok(mut file) = drive.file(path) {
                file.synced_len = file.bytes.len();
                return Ok(());
            }
            drive.dir(path)?;
            let is_inside = |name: &String| !name.is_empty() && parent(name) == path;
            drive.synced_names.retain(|name, _| !is_inside(name));
            let inside = drive.names.iter().filter(|(name, _)| is_inside(name));
            drive.synced_names.extend(inside.map(|(name, inode)| (name.clone(), inode.clone())));
            Ok(())
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.with(true, |drive| {
            let inode = drive.names.remove(from).ok_or(ErrorKind::NotFound)?;
            drive.names.insert(to.into(), inode);
            Ok(())
        })
    }

    fn read(&self, path: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.with(false, |drive| {
            let file = drive.file(path)?;
            let end = file.bytes.len().min(range.end as usize);
            let bytes = file.bytes[end.min(range.start as usize)..end].to_vec();
            drop(file);
            drive.bytes_read += bytes.len() as u64;
            Ok(bytes)
        })
    }

    fn list(&self, path: &str) -> io::Result<Vec<(String, u64)>> {
        self.with(false, |drive| {
            drive.dir(path)?;
            if drive.listing_fails {
                return Err(io::Error::other("the listing failed"));
            }
            let inside = drive.names.keys().filter(|name| !name.is_empty() && parent(name) == path);
            let len = |name| drive.file(name).map_or(0, |file| file.bytes.len() as u64);
            Ok(inside
                .map(|name| (name.rsplit('/').next().unwrap().to_owned(), len(name)))
                .collect())
        })
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.with(true, |drive| {
            drive.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
        })
    }
}

#[derive(Debug)]
struct SimulatedKv(Arc<RedbKv>, Arc<Supply>);

impl SimulatedKv {
    fn check(&self, is_write: bool) -> Result<(), CatalogError> {
        if self.1.has_power(is_write) {
            Ok(())
        } else {
            Err(CatalogError::Unavailable("no power".into()))
        }
    }
}

#[async_trait]
impl Kv for SimulatedKv {
    async fn read(&self, spans: &[Span]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        self.check(false)?;
        self.0.read(spans).await
    }

    async fn commit(&self, txn: Txn) -> Result<bool, CatalogError> {
        if txn.writes.iter().any(|(key, _)| key.starts_with("object/"))
            && self.1.commits.try_read().is_err()
        {
            self.1.commits_waiting.fetch_add(1, Ordering::SeqCst);
            drop(self.1.commits.read().await);
        }
        self.check(true)?;
        let outcome = self.0.commit(txn).await;
        // The power can also fail between a commit and the news of it.
        self.check(true).and(outcome)
    }

    async fn release(&self) -> Result<(), CatalogError> {
        self.0.release().await
    }
}

/// What outlives the process.
pub(crate) struct World {
    code: &'static str,
    drives: Vec<Arc<Mutex<Drive>>>,
    pub(crate) catalog: Arc<RedbKv>,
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
        }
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
        };
        let config = Config {
            code: self.code.parse().ok(),
            budget: 0.02,
            spool_dir: std::env::temp_dir(),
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

    pub(crate) async fn degraded(&self) -> u64 {
        let health = self.store.health().await.unwrap();
        health.degraded_stripes + health.degraded_manifests
    }

    /// The node of each block of an object's first stripe.
    pub(crate) async fn nodes_of(&self, key: &str) -> Vec<usize> {
        let object = self.store.catalog().object(key).await.unwrap().unwrap();
        object.stripes[0].iter().map(|(node, _)| node.0 as usize).collect()
    }
}

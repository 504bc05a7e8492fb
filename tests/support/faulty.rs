//! Disks and a catalog that fail on command.
//!
//! A power cut drops every byte and every name that was not synced, which no real disk will do on
//! request.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use facstore_catalog::{CatalogError, Entry, Kv, RedbKv, Span, Txn};
use facstore_store::Disk;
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
    pub(crate) is_full: bool,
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

    pub(super) fn lose_unsynced(&mut self) {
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
    pub(super) commits: Arc<RwLock<()>>,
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
pub(super) struct SimulatedDisk(pub(super) Arc<Mutex<Drive>>, pub(super) Arc<Supply>);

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
            let fits = self.1.appends.fetch_sub(1, Ordering::SeqCst) > 0 && !drive.is_full;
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
pub(super) struct SimulatedKv(pub(super) Arc<RedbKv>, pub(super) Arc<Supply>);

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

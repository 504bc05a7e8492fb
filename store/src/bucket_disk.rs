//! A node's files as objects in a cloud bucket.
//!
//! A bucket has no appends. So a file is written locally, under no name, and its rename is what
//! uploads it. That keeps the promise of [`Disk`], by which a name is safe only once it is final.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use facstore_cloud::{CloudError, Location};
use futures::executor::block_on;
use parking_lot::{Mutex, MutexGuard};

use crate::disk::{Disk, Listing, Reads};

/// Saves a request for each ping and each read of a block.
const HEADS_LAST: Duration = Duration::from_secs(10);
const MAX_HEADS: u64 = 100_000;

/// A file that is being written, and its length. An empty one needs no file.
type Unnamed = (Option<Arc<File>>, u64);

#[derive(Debug)]
pub(crate) struct BucketDisk {
    root: Location,
    spool_dir: PathBuf,
    unnamed: Mutex<HashMap<String, Unnamed>>,
    heads: moka::sync::Cache<String, Vec<u8>>,
}

impl BucketDisk {
    pub(crate) fn new(root: Location, spool_dir: PathBuf) -> Self {
        let heads = moka::sync::Cache::builder().max_capacity(MAX_HEADS).time_to_live(HEADS_LAST);
        Self { root, spool_dir, unnamed: Mutex::default(), heads: heads.build() }
    }

    fn unnamed(&self) -> MutexGuard<'_, HashMap<String, Unnamed>> {
        self.unnamed.lock()
    }

    fn wait<T>(&self, request: impl Future<Output = Result<T, CloudError>>) -> io::Result<T> {
        // The request runs on the cloud's own threads, so this cannot starve it.
        block_on(tokio::task::unconstrained(request)).map_err(|error| {
            // The whole bucket may be gone, which the next look at the identity must notice.
            self.heads.invalidate_all();
            match error {
                CloudError::NotFound(_) => io::Error::new(io::ErrorKind::NotFound, error),
                _ => io::Error::other(error),
            }
        })
    }

    /// The paths and sizes of the objects under `dir`.
    fn paths(&self, dir: &str, after: &str, limit: usize) -> io::Result<Vec<(String, u64)>> {
        let listed = self.wait(self.root.join(dir).list(after, limit))?;
        Ok(listed.into_iter().map(|blob| (blob.name, blob.size)).collect())
    }

    fn unnamed_in(&self, dir: &str) -> Listing {
        let name = |path: &str| Some(path.strip_prefix(dir)?.strip_prefix('/')?.to_owned());
        self.unnamed().iter().filter_map(|(path, (_, len))| Some((name(path)?, *len))).collect()
    }
}

impl Disk for BucketDisk {
    fn create_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn append(&self, path: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        let so_far = self.unnamed().get(path).cloned().filter(|_| offset > 0);
        let (mut file, len) = so_far.unwrap_or_default();
        if len != offset {
            return Err(io::Error::other(format!("the file has {len} bytes, not {offset}")));
        }
        if file.is_none() && !data.is_empty() {
            file = Some(Arc::new(tempfile::tempfile_in(&self.spool_dir)?));
        }
        file.iter().try_for_each(|file| file.write_all_at(data, offset))?;
        self.unnamed().insert(path.into(), (file, len + data.len() as u64));
        Ok(())
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (source, target) = (self.root.join(from), self.root.join(to));
        let unnamed = self.unnamed().remove(from);
        let renamed = match unnamed {
            Some((Some(file), len)) => self.wait(target.upload(file, len)),
            _ => self.wait(source.copy_to(&target)).and_then(|()| self.remove(from)),
        };
        self.heads.invalidate(to);
        renamed
    }

    fn read(&self, path: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        Ok(self.wait(self.root.join(path).read_start(range))?.into())
    }

    fn read_head(&self, path: &str, len: u64) -> io::Result<Vec<u8>> {
        if let Some(head) = self.heads.get(path) {
            return Ok(head);
        }
        self.read(path, 0..len).inspect(|head| self.heads.insert(path.into(), head.clone()))
    }

    fn read_each<'a>(&'a self, path: &'a str, ranges: Vec<Range<u64>>) -> Reads<'a> {
        match self.wait(self.root.join(path).read(None, &ranges)) {
            Ok(all) => Box::new(all.into_iter().map(|bytes| Ok(bytes.into()))),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }

    fn list(&self, path: &str) -> io::Result<Listing> {
        Ok([self.paths(path, "", usize::MAX)?, self.unnamed_in(path)].concat())
    }

    /// A request lists a thousand names, across directories.
    fn list_each(&self, dirs: &[String], enough: usize) -> io::Result<Vec<Listing>> {
        let mut found = self.paths("", dirs.first().map_or("", String::as_str), enough)?;
        // The directory in which the listing stopped is listed again, whole.
        let last = found.last().filter(|_| found.len() == enough).map(|(path, _)| path.clone());
        let mut listings = Vec::new();
        for dir in dirs {
            let prefix = format!("{dir}/");
            if last.as_ref().is_some_and(|last| *last < prefix || last.starts_with(&prefix)) {
                listings.push(self.list(dir)?);
                break;
            }
            let inside = found.extract_if(.., |(path, _)| path.starts_with(&prefix));
            let inside = inside.map(|(path, len)| (path[prefix.len()..].to_owned(), len));
            listings.push(inside.chain(self.unnamed_in(dir)).collect());
        }
        Ok(listings)
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        if self.unnamed().remove(path).is_some() {
            return Ok(());
        }
        let removed = self.wait(self.root.join(path).delete());
        self.heads.invalidate(path);
        removed
    }
}

//! The seam between a node and its storage.

use std::fmt::Debug;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::StoreError;

/// The names and sizes in a directory.
pub type Listing = Vec<(String, u64)>;
pub type Reads<'a> = Box<dyn Iterator<Item = io::Result<Vec<u8>>> + 'a>;

/// A tree of files with a POSIX file system's promises: after a power cut, a file's bytes are
/// there only if the file was synced, and its name only if its directory was.
///
/// Paths are relative, and `""` is the root.
pub trait Disk: Debug + Send + Sync {
    /// Succeeds if it exists. Only the root's parents are created with it.
    fn create_dir(&self, path: &str) -> io::Result<()>;
    /// Adds to a file that is `offset` bytes long. Offset 0 starts it afresh.
    fn append(&self, path: &str, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Flushes a file or a directory.
    fn sync(&self, path: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// As much of `range` as the file has.
    fn read(&self, path: &str, range: Range<u64>) -> io::Result<Vec<u8>>;
    fn list(&self, path: &str) -> io::Result<Listing>;
    fn remove(&self, path: &str) -> io::Result<()>;

    // The rest are for storage where each request is slow.

    /// The first `len` bytes, as this process wrote them or saw them a few seconds ago.
    fn read_head(&self, path: &str, len: u64) -> io::Result<Vec<u8>> {
        self.read(path, 0..len)
    }

    fn read_each<'a>(&'a self, path: &'a str, ranges: Vec<Range<u64>>) -> Reads<'a> {
        Box::new(ranges.into_iter().map(move |range| self.read(path, range)))
    }

    /// Lists the first of these directories under the root, which are in order, until about
    /// `enough` names have been found. One that does not exist is empty.
    fn list_each(&self, dirs: &[String], enough: usize) -> io::Result<Vec<Listing>> {
        let existing = optional(self.list(""))?.unwrap_or_default();
        let (mut listings, mut count) = (Vec::new(), 0);
        for dir in dirs {
            let exists = existing.iter().any(|(name, _)| name == dir);
            let listed = if exists { optional(self.list(dir))? } else { None };
            count += listed.as_ref().map_or(0, Vec::len);
            listings.push(listed.unwrap_or_default());
            if count >= enough {
                break;
            }
        }
        Ok(listings)
    }
}

pub(crate) fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

#[derive(Debug)]
pub(crate) struct LocalDisk {
    root: PathBuf,
    _lock: Option<File>,
}

impl LocalDisk {
    pub(crate) fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), _lock: None }
    }

    /// Keeps other processes out of the directory, if it is there and its file system has locks.
    pub(crate) fn locked(self) -> crate::Result<Self> {
        let directory = File::open(&self.root).ok();
        if let Some(Err(fs::TryLockError::WouldBlock)) = directory.as_ref().map(File::try_lock) {
            return Err(StoreError::Invalid(format!(
                "another facstore is using {}",
                self.root.display()
            )));
        }
        Ok(Self { _lock: directory, ..self })
    }
}

/// Linux answers a larger write with huge pages, which can take six times as long to come by in a
/// virtual machine.
pub fn write_in_steps(file: &mut (impl Write + ?Sized), data: &[u8]) -> io::Result<()> {
    data.chunks(256 << 10).try_for_each(|step| file.write_all(step))
}

/// Like `create_dir_all`, and the new names survive a power cut.
pub(crate) fn create_dir_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
    fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

impl Disk for LocalDisk {
    fn create_dir(&self, path: &str) -> io::Result<()> {
        if path.is_empty() {
            return create_dir_durably(&self.root);
        }
        match fs::create_dir(self.root.join(path)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            done => done,
        }
    }

    fn append(&self, path: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        let path = self.root.join(path);
        let mut file = match offset {
            0 => File::create(path)?,
            _ => OpenOptions::new().append(true).open(path)?,
        };
        let len = file.metadata()?.len();
        if len != offset {
            return Err(io::Error::other(format!("the file has {len} bytes, not {offset}")));
        }
        write_in_steps(&mut file, data)
    }

    fn sync(&self, path: &str) -> io::Result<()> {
        File::open(self.root.join(path))?.sync_all()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn read(&self, path: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.root.join(path))?;
        let len = range.end.min(file.metadata()?.len()).saturating_sub(range.start);
        let mut bytes = Vec::with_capacity(len as usize);
        file.seek(SeekFrom::Start(range.start))?;
        file.take(len).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn list(&self, path: &str) -> io::Result<Listing> {
        let mut found = Vec::new();
        for entry in fs::read_dir(self.root.join(path))? {
            let entry = entry?;
            match entry.metadata() {
                Ok(about) => found.push((entry.file_name().to_string_lossy().into(), about.len())),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(path))
    }
}

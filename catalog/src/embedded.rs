//! The catalog in a local redb file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::{CatalogError, Entry, Kv, Result, Span, Txn, Value};

/// key → (revision, value)
const ENTRIES: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("entries");
/// The keys whose values end with the process.
const LEASED: TableDefinition<&[u8], ()> = TableDefinition::new("leased");
const LAST_REVISION: TableDefinition<(), u64> = TableDefinition::new("last_revision");
const CACHE_BYTES: usize = 32 << 20;

/// Space that is given up when the disk is full, so that deleting something can still be recorded.
const RESERVE_BYTES: usize = 256 << 10;
const SMALL_TXN_BYTES: usize = 4 << 10;

type RedbResult<T> = std::result::Result<T, redb::Error>;

#[derive(Debug)]
pub struct RedbKv(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// `None` after a failure, until it has been opened again.
    database: RwLock<Option<Database>>,
    /// `None` in memory.
    path: Option<PathBuf>,
}

impl Shared {
    fn reserve(&self) -> Option<PathBuf> {
        Some(self.path.as_ref()?.with_extension("reserve"))
    }

    /// redb refuses all work after an I/O error, so the next call opens the file afresh.
    fn with<T>(&self, work: impl FnOnce(&Database) -> RedbResult<T>) -> RedbResult<T> {
        let outcome = self
            .open_if_closed()
            .and_then(|()| work(self.database.read().as_ref().ok_or(redb::Error::PreviousIo)?));
        if let (Err(redb::Error::Io(_) | redb::Error::PreviousIo), Some(reserve)) =
            (&outcome, self.reserve())
        {
            // It may have been spent already.
            let _ = std::fs::remove_file(reserve);
            *self.database.write() = None;
        }
        outcome
    }

    fn open_if_closed(&self) -> RedbResult<()> {
        let is_closed = self.database.read().is_none();
        if let Some(path) = self.path.as_ref().filter(|_| is_closed)
            && let closed @ None = &mut *self.database.write()
        {
            *closed = Some(Database::builder().set_cache_size(CACHE_BYTES).create(path)?);
        }
        Ok(())
    }

    /// Takes what it can. A disk that is full leaves the reserve short until the next commit.
    fn refill_reserve(&self) {
        let is_short = |reserve: &PathBuf| {
            reserve.metadata().map_or(0, |about| about.len()) < RESERVE_BYTES as u64
        };
        if let Some(reserve) = self.reserve().filter(is_short) {
            let _ = std::fs::write(reserve, vec![1; RESERVE_BYTES]);
        }
    }
}

impl RedbKv {
    /// Opens or creates the file, and locks it against other processes.
    pub fn open(path: &Path) -> Result<Self> {
        let shared = Shared { database: RwLock::default(), path: Some(path.into()) };
        // The second attempt has the reserve's space.
        let opened = shared.with(Self::drop_leased).or_else(|_| shared.with(Self::drop_leased));
        let path = path.display();
        opened.map(|()| Self(Arc::new(shared))).map_err(|error| {
            CatalogError::Invalid(match error {
                redb::Error::DatabaseAlreadyOpen => format!("another facstore is using {path}"),
                other => format!(
                    "cannot open {path}: {other}; if it is damaged, move it away, start again \
                     and run `facstore recover`"
                ),
            })
        })
    }

    /// A catalog that lasts as long as the value, for simulations.
    pub fn in_memory() -> Result<Self> {
        let database = Database::builder()
            .create_with_backend(redb::backends::InMemoryBackend::new())
            .map_err(unavailable)?;
        Self::drop_leased(&database).map_err(unavailable)?;
        Ok(Self(Arc::new(Shared { database: RwLock::new(Some(database)), path: None })))
    }

    fn drop_leased(database: &Database) -> RedbResult<()> {
        let txn = database.begin_write()?;
        {
            let mut entries = txn.open_table(ENTRIES)?;
            let mut leased = txn.open_table(LEASED)?;
            while let Some((key, _)) = leased.pop_first()? {
                entries.remove(key.value())?;
            }
        }
        Ok(txn.commit()?)
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared) -> RedbResult<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&shared)).await;
        done.map_err(unavailable)?.map_err(unavailable)
    }
}

fn unavailable(error: impl std::fmt::Display) -> CatalogError {
    CatalogError::Unavailable(error.to_string())
}

#[async_trait]
impl Kv for RedbKv {
    async fn read(&self, spans: &[Span]) -> Result<Vec<Vec<Entry>>> {
        let spans = spans.to_vec();
        let read_all = move |database: &Database| {
            let entries = database.begin_read()?.open_table(ENTRIES)?;
            let read = |span: &Span| {
                let range = entries.range(&span.start[..]..&span.end[..])?;
                let found = range.take(span.limit).map(|entry| {
                    let (key, stored) = entry?;
                    let (revision, value) = stored.value();
                    Ok(Entry {
                        key: String::from_utf8_lossy(key.value()).into_owned(),
                        value: Bytes::copy_from_slice(if span.keys_only { &[] } else { value }),
                        revision,
                    })
                });
                found.collect()
            };
            spans.iter().map(read).collect()
        };
        self.blocking(|shared| shared.with(read_all)).await
    }

    async fn release(&self) -> Result<()> {
        self.blocking(|shared| shared.with(Self::drop_leased)).await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        self.blocking(move |shared| {
            let attempt = || shared.with(|database| apply(database, &txn));
            let outcome = match attempt() {
                // Now there is the reserve's space. A conflict could be with the first attempt
                // itself, so it leaves the outcome unknown.
                Err(redb::Error::Io(full))
                    if full.kind() == ErrorKind::StorageFull && may_use_reserve(&txn) =>
                {
                    attempt()?.then_some(true).ok_or(redb::Error::Io(full))
                }
                outcome => outcome,
            };
            // Opening after a failure takes space too, so it goes first.
            if shared.open_if_closed().is_ok() {
                shared.refill_reserve();
            }
            outcome
        })
        .await
    }
}

/// The reserve is for deleting, and for the small records of starting up and collecting.
fn may_use_reserve(txn: &Txn) -> bool {
    let mut added = 0;
    for (_, value) in &txn.writes {
        match value {
            Value::Deleted => return true,
            Value::Durable(bytes) | Value::Leased(bytes) => added += bytes.len(),
        }
    }
    added <= SMALL_TXN_BYTES
}

fn apply(database: &Database, txn: &Txn) -> RedbResult<bool> {
    let write = database.begin_write()?;
    {
        let mut entries = write.open_table(ENTRIES)?;
        for (key, expected) in &txn.expect {
            if entries.get(key.as_bytes())?.map_or(0, |e| e.value().0) != *expected {
                return Ok(false);
            }
        }
        let mut last = write.open_table(LAST_REVISION)?;
        let revision = last.get(())?.map_or(0, |last| last.value()) + 1;
        last.insert((), revision)?;
        let mut leased = write.open_table(LEASED)?;
        for (key, value) in &txn.writes {
            let key = key.as_bytes();
            match value {
                Value::Durable(bytes) | Value::Leased(bytes) => {
                    entries.insert(key, (revision, &bytes[..]))?
                }
                Value::Deleted => entries.remove(key)?,
            };
            match value {
                Value::Leased(_) => leased.insert(key, ())?,
                _ => leased.remove(key)?,
            };
        }
    }
    write.commit()?;
    Ok(true)
}

//! The catalog in a local redb file.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::{CatalogError, Entry, Kv, Result, Span, Txn, Value};

/// key → (revision, value)
const ENTRIES: TableDefinition<&[u8], (u64, &[u8])> = TableDefinition::new("entries");
/// The keys whose values end with the process.
const LEASED: TableDefinition<&[u8], ()> = TableDefinition::new("leased");
const LAST_REVISION: TableDefinition<(), u64> = TableDefinition::new("last_revision");
const CACHE_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub struct RedbKv(Arc<Database>);

impl RedbKv {
    /// Opens or creates the file, and locks it against other processes.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || Self::start(Database::builder().set_cache_size(CACHE_BYTES).create(path)?);
        open().map_err(|error| {
            CatalogError::Invalid(match error {
                redb::Error::DatabaseAlreadyOpen => {
                    format!("another facstore is using {}", path.display())
                }
                other => format!("cannot open {}: {other}; if it is damaged, move it away, start again and run `facstore recover`", path.display()),
            })
        })
    }

    /// A catalog that lasts as long as the value, for simulations.
    pub fn in_memory() -> Result<Self> {
        let backend = redb::backends::InMemoryBackend::new();
        let open = || Self::start(Database::builder().create_with_backend(backend)?);
        open().map_err(unavailable)
    }

    fn start(database: Database) -> std::result::Result<Self, redb::Error> {
        Self::drop_leased(&database).map(|()| Self(Arc::new(database)))
    }

    fn drop_leased(database: &Database) -> std::result::Result<(), redb::Error> {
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
        work: impl FnOnce(&Database) -> std::result::Result<T, redb::Error> + Send + 'static,
    ) -> Result<T> {
        let database = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&database)).await;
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
        self.blocking(move |database| {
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
        })
        .await
    }

    async fn release(&self) -> Result<()> {
        self.blocking(Self::drop_leased).await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        self.blocking(move |database| {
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
        })
        .await
    }
}

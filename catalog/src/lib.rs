//! Which objects, tables and nodes exist, and which node has each block.
//!
//! These are the small facts that change. They sit in a transactional key-value store behind the
//! [`Kv`] seam. This crate never touches a block, and keeps a view only as text.

mod change;
mod copies;
mod definitions;
mod embedded;
mod error;
mod etcd;
mod extent_key;
mod kv;
mod names;
mod nodes;
mod object_record;
mod objects;
mod records;
mod staging;
mod tables;
mod uploads;

use std::sync::{Arc, OnceLock};

pub use change::{Change, Condition, NewObject};
pub use copies::{Copies, CopyChange, SuperExtent};
pub use definitions::{IfExists, Names};
pub use embedded::RedbKv;
pub use error::CatalogError;
pub use etcd::{EtcdKv, EtcdOptions, LEASE, root_cause};
pub use extent_key::ExtentKey;
pub use kv::{Entry, Kv, Span, Txn, Value};
pub use names::{DEFAULT_SCHEMA, TableName, check_key, spelling};
pub use nodes::Roll;
pub use object_record::ObjectRecord;
pub use objects::{ExternalFiles, References, Table};
pub use records::{
    Design, Dimension, ExtentRecord, NodeRecord, NodeState, ScrubRecord, StoreRecord,
    SuperExtentRecord, ViewRecord,
};
pub use tables::TableChange;
pub use uploads::Upload;

type Result<T> = std::result::Result<T, CatalogError>;

/// How often a transaction is tried against competing writers.
const MAX_ATTEMPTS: u32 = 200;

#[derive(Clone, Debug)]
pub struct Catalog {
    kv: Arc<dyn Kv>,
    /// The store that this process serves, once it has joined one.
    store_id: Arc<OnceLock<String>>,
}

/// A record, with the revision at which it was last written.
#[derive(Clone, Debug, PartialEq)]
pub struct Versioned<T> {
    pub record: T,
    pub revision: u64,
}

impl Catalog {
    pub fn new(kv: Arc<dyn Kv>) -> Self {
        Self { kv, store_id: Arc::default() }
    }

    /// From now on, a catalog that turns out to be another store's is not used.
    pub fn bind(&self, store_id: &str) {
        self.store_id.get_or_init(|| store_id.into());
    }

    /// Empty until it is bound.
    pub fn store_id(&self) -> &str {
        self.store_id.get().map_or("", String::as_str)
    }

    /// Ends this process's leases.
    pub async fn release(&self) -> Result<()> {
        self.kv.release().await
    }

    /// The store's record in `found`, unless it is not this process's store.
    fn own_store(&self, found: &[Entry]) -> Result<Option<StoreRecord>> {
        let store = records::first::<StoreRecord>(found)?.map(|store| store.record);
        match (&store, self.store_id.get()) {
            (Some(store), Some(ours)) if store.id != *ours => Err(CatalogError::Foreign),
            _ => Ok(store),
        }
    }

    async fn read<const N: usize>(&self, spans: [Span; N]) -> Result<[Vec<Entry>; N]> {
        Ok(self.read_with_store(spans).await?.0)
    }

    /// Reads from a catalog that is known to be complete: a lost one must not pass for empty.
    async fn read_complete<const N: usize>(&self, spans: [Span; N]) -> Result<[Vec<Entry>; N]> {
        let (found, store) = self.read_with_store(spans).await?;
        match self.own_store(&store)? {
            Some(StoreRecord { needs_recovery: false, .. }) => Ok(found),
            _ => Err(CatalogError::NeedsRecovery),
        }
    }

    /// Never shows half of a large transaction.
    async fn read_with_store<const N: usize>(
        &self,
        spans: [Span; N],
    ) -> Result<([Vec<Entry>; N], Vec<Entry>)> {
        let spans = [&spans[..], &[records::STORE, records::COMMITTED].map(Span::key)].concat();
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let mut found = self.kv.read(&spans).await?;
            let (committed, store) =
                (found.pop().unwrap_or_default(), found.pop().unwrap_or_default());
            match committed.first() {
                Some(committed) => self.roll_forward(committed).await?,
                None => return Ok((found.try_into().expect("an answer for each span"), store)),
            }
        }
    }

    async fn get<T: records::Record>(&self, key: &str) -> Result<Option<Versioned<T>>> {
        let [found] = self.read([Span::key(key)]).await?;
        records::first(&found)
    }
}

/// Paces the attempts of one transaction.
#[derive(Default)]
struct Attempts(u32);

impl Attempts {
    async fn next(&mut self) -> Result<()> {
        self.0 += 1;
        if self.0 > MAX_ATTEMPTS {
            return Err(CatalogError::Unavailable("too many competing writers".into()));
        }
        if self.0 > 1 {
            let jitter = uuid::Uuid::new_v4().as_bytes()[0] as u64;
            let micros = jitter * 10 * u64::from(self.0.min(20));
            tokio::time::sleep(std::time::Duration::from_micros(micros)).await;
        }
        Ok(())
    }
}

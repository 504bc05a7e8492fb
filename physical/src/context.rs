//! What one statement carries from planning to its end.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SessionState, TaskContext};
use facstore_catalog::{Table, TableName};
use facstore_cloud::Blob;
use facstore_store::{Pin, Store};
use tokio::sync::{Mutex, OnceCell, Semaphore};

use crate::backlog::Backlog;
use crate::chunk_cache::ChunkCache;
use crate::file::{CloudFiles, Footers, list_cloud};
use crate::query_log::{Query, QueryLog};
use crate::{Caller, Limits, external};

/// What every statement uses.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) store: Arc<Store>,
    pub(crate) footers: Footers,
    pub(crate) cloud_files: CloudFiles,
    pub(crate) chunks: ChunkCache,
    pub(crate) backlog: Backlog,
    /// Default settings and the memory pool, for what a task runs.
    pub(crate) task_context: Arc<TaskContext>,
    /// For queries that run across the nodes.
    pub(crate) distributed_slots: Arc<Semaphore>,
    pub(crate) log: QueryLog,
    pub(crate) base: SessionState,
    pub(crate) limits: Limits,
    pub(crate) slots: Arc<Semaphore>,
    /// Writes that have lost a race take turns, so that they do not keep spoiling each other's work.
    pub(crate) retrying: Mutex<()>,
}

type Snapshot = (Arc<Table>, Arc<Pin>);
/// Each is found once, by whoever asks first.
type Memo<K, V> = Mutex<HashMap<K, Arc<OnceCell<V>>>>;

#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) shared: Arc<Shared>,
    pub(crate) query: Arc<Query>,
    pub(crate) caller: Caller,
    pub(crate) views_expanded: AtomicUsize,
    /// Set for a statement that sees no other stored table.
    pub(crate) only: Option<Snapshot>,
    snapshots: Memo<TableName, Option<Snapshot>>,
    listings: Memo<String, Arc<[Blob]>>,
    footer_memory: OnceLock<MemoryReservation>,
}

impl Context {
    pub(crate) fn new(shared: Arc<Shared>, query: Arc<Query>, caller: Caller) -> Arc<Self> {
        Arc::new(Self::seeing_all(shared, query, caller))
    }

    fn seeing_all(shared: Arc<Shared>, query: Arc<Query>, caller: Caller) -> Self {
        let (snapshots, listings, footer_memory) = Default::default();
        Self {
            shared,
            query,
            caller,
            views_expanded: 0.into(),
            only: None,
            snapshots,
            listings,
            footer_memory,
        }
    }

    pub(crate) fn seeing_only(&self, table: Table, pin: Pin) -> Arc<Self> {
        let all = Self::seeing_all(self.shared.clone(), self.query.clone(), self.caller.clone());
        Arc::new(Self { only: Some((table.into(), pin.into())), ..all })
    }

    /// The same statement, with no table opened yet.
    pub(crate) fn afresh(&self) -> Arc<Self> {
        Self::new(self.shared.clone(), self.query.clone(), self.caller.clone())
    }

    /// A statement sees one state of a table, however often it or its views name it.
    pub(crate) async fn snapshot(&self, name: &TableName) -> Result<Option<Snapshot>> {
        if self.only.is_some() {
            return Ok(self.only.clone());
        }
        let snapshot = self.snapshots.lock().await.entry(name.clone()).or_default().clone();
        let open = async || {
            let opened = self.shared.store.open_table(name).await.map_err(external)?;
            Ok(opened.map(|(table, pin)| (table, Arc::new(pin))))
        };
        snapshot.get_or_try_init(open).await.cloned()
    }

    pub(crate) async fn has_met_copies(&self) -> bool {
        let snapshots = self.snapshots.lock().await;
        let mut tables = snapshots.values().filter_map(|snapshot| snapshot.get()?.as_ref());
        tables.any(|(table, _)| !table.copies.super_extents.is_empty())
    }

    pub(crate) fn footer_memory(&self) -> &MemoryReservation {
        let pool = self.shared.task_context.memory_pool();
        self.footer_memory.get_or_init(|| MemoryConsumer::new("footers").register(pool))
    }

    /// And one state of a location in a cloud store.
    pub(crate) async fn listing(&self, url: &str) -> Result<Arc<[Blob]>> {
        let listing = self.listings.lock().await.entry(url.into()).or_default().clone();
        listing.get_or_try_init(|| list_cloud(&self.shared.store, url)).await.cloned()
    }
}

//! Erasure-coded objects on storage nodes: put, get, degraded reads and upkeep.
//!
//! A [`Store`] is the coordinator's side, and reaches every node through the same serialisable
//! requests, whether the node is in this process or not. This crate knows nothing of SQL: it
//! carries a query's tasks to their nodes as bytes.

mod activity;
mod bucket_disk;
mod cluster;
mod copies;
mod disk;
mod disk_choice;
mod embedded;
mod enrol;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod get;
mod hedge;
mod link;
mod manifests;
mod node;
mod object;
mod peer;
mod pieces;
mod progress;
mod queries;
mod ranges;
mod read;
mod roster;
mod spool;
mod striping;
mod upkeep;
mod wire;
mod workload;
mod writing;

use std::path::PathBuf;
use std::sync::Arc;

use facstore_catalog::{Catalog, Table, TableName};
use facstore_cloud::Clouds;
use facstore_codec::{Code, Manifest, MasterKeys, ObjectId};
use tokio::sync::{Notify, Semaphore};

pub use activity::Pin;
pub use cluster::{Joining, StageChannel};
pub use disk::{Disk, Listing, Reads, write_in_steps};
pub use embedded::Embedded;
pub use error::StoreError;
pub use object::{ChunkPlace, Object};
pub use peer::Traffic;
pub use progress::Progress;
pub use queries::QueryService;
pub use spool::Spool;
pub use upkeep::{
    BlockMove, Collected, Health, NodeHealth, Rebalanced, Recovered, Repaired, Scrubbed,
    UpkeepConfig,
};
pub use workload::{ReadSet, Reading, Responses, Workload};
pub use writing::{Content, PutOptions, Stored, Writing};

use disk::LocalDisk;

type Result<T> = std::result::Result<T, StoreError>;

const DEFAULT_CODE: &str = "6+3";
/// Puts being encoded at once. Each holds a few MiB for every block of a stripe.
const MAX_ENCODING_PUTS: usize = 4;
const MANIFEST_CACHE_BYTES: u64 = 64 << 20;
const TABLE_CACHE_OBJECTS: u64 = 200_000;

/// How a coordinator stores new objects and looks after old ones.
#[derive(Clone, Debug)]
pub struct Config {
    /// `None` keeps the code that the store has been using.
    pub code: Option<Code>,
    /// Extra storage that packing may spend: 0.02 for 2%.
    pub budget: f64,
    /// Where a put waits until all of it has arrived.
    pub spool_dir: PathBuf,
    /// How many blocks more than k a read that needs k asks for. It uses the first to arrive.
    pub late_binding: usize,
    pub upkeep: UpkeepConfig,
    /// With a key, all that the nodes write is encrypted.
    pub master_keys: MasterKeys,
    /// Where nodes may keep their files, and external tables theirs.
    pub clouds: Clouds,
}

#[derive(Debug)]
pub struct Store {
    catalog: Catalog,
    config: Config,
    code: Code,
    /// `None` in an embedded store.
    membership: Option<cluster::Membership>,
    roster: roster::Roster,
    throttle: upkeep::Throttle,
    activity: Arc<activity::Activity>,
    queries: Arc<queries::ServiceSlot>,
    hedging: hedge::Hedging,
    read_plans: workload::ReadPlans,
    related: workload::Related,
    lost_extents: upkeep::LostExtents,
    encoding: Semaphore,
    manifests: moka::sync::Cache<ObjectId, Arc<Manifest>>,
    tables: moka::sync::Cache<TableName, Arc<Table>>,
    /// Wakes the collector when something has become garbage.
    garbage_made: Notify,
}

impl Store {
    fn new(catalog: Catalog, config: Config, code: Code) -> Self {
        let clamp = |weight: usize| weight.try_into().unwrap_or(u32::MAX);
        Self {
            catalog,
            throttle: upkeep::Throttle::new(config.upkeep.bytes_per_second),
            membership: None,
            config,
            code,
            roster: roster::Roster::default(),
            activity: Arc::default(),
            queries: Arc::default(),
            hedging: hedge::Hedging::default(),
            read_plans: workload::ReadPlans::default(),
            related: workload::Related::default(),
            lost_extents: upkeep::LostExtents::default(),
            encoding: Semaphore::new(MAX_ENCODING_PUTS),
            manifests: moka::sync::Cache::builder()
                .max_capacity(MANIFEST_CACHE_BYTES)
                .weigher(move |_, manifest: &Arc<Manifest>| {
                    let footer = manifest.parquet.as_ref().map_or(0, |part| part.footer.len());
                    clamp(footer + size_of_val(manifest.plan.segments()) + 512)
                })
                .build(),
            tables: moka::sync::Cache::builder()
                .max_capacity(TABLE_CACHE_OBJECTS)
                .weigher(move |_, table: &Arc<Table>| clamp(table.objects.len() + 10))
                .build(),
            garbage_made: Notify::new(),
        }
    }

    /// A node in this process.
    fn node(&self, files: Arc<node::Files>) -> Arc<node::Node> {
        Arc::new(node::Node {
            files,
            queries: self.queries.clone(),
            activity: self.activity.clone(),
            observed: self.roster.observed.clone(),
        })
    }

    /// Looks for nodes that have joined or come back, waiting at most so long for each answer.
    async fn recheck_nodes(&self, wait: std::time::Duration) {
        if self.membership.is_some() {
            // Reads go on without the catalog, and writes find out for themselves that it is gone.
            let _ = tokio::time::timeout(wait, self.read_roll()).await;
        }
        self.roster.probe_down(wait).await;
    }

    /// Tells this store from any other.
    pub fn id(&self) -> &str {
        self.catalog.store_id()
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn clouds(&self) -> &Clouds {
        &self.config.clouds
    }

    pub fn is_encrypted(&self) -> bool {
        !self.config.master_keys.is_empty()
    }

    /// The code for new objects.
    pub fn code(&self) -> Code {
        self.code
    }
}

fn now_micros() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

/// Runs disk or CPU work off the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(ended_early)
}

/// Runs `work` as a task of its own, which ends if the returned future is dropped.
fn spawn<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    work: F,
) -> impl Future<Output = Result<T>> + use<T, F> {
    let mut task = tokio::task::JoinSet::new();
    task.spawn(work);
    async move { task.join_next().await.expect("one task").map_err(ended_early)? }
}

fn ended_early(error: tokio::task::JoinError) -> StoreError {
    StoreError::Unavailable(format!("background work ended early: {error}"))
}

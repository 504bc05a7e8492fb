//! What facstore adds to Flight SQL: objects and upkeep, as JSON inside Flight's own calls.
//!
//! Readers ignore fields that they do not know, so later versions may add some. So start a
//! request from `default()`. Hidden items are shared with the server, and may change.

use arrow_flight::sql::Any;
use bytes::Bytes;
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// HTTP/2 flow control that keeps a fast link full. Both ends use it.
#[doc(hidden)]
pub const WINDOW_BYTES: u32 = 8 << 20;
#[doc(hidden)]
pub const FRAME_BYTES: u32 = 1 << 20;

/// A request, sent as a Flight action of this name unless it says otherwise.
#[doc(hidden)]
pub trait Command: Serialize + DeserializeOwned {
    const NAME: &str;
    type Reply: Serialize + DeserializeOwned;

    /// The form for a descriptor or ticket, which tells it from Flight SQL's commands.
    fn pack(&self) -> Bytes {
        Any { type_url: Self::NAME.into(), value: to_json(self) }.encode_to_vec().into()
    }
}

#[doc(hidden)]
pub fn to_json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("plain data").into()
}

macro_rules! commands {
    ($($command:ty = $name:literal -> $reply:ty;)*) => {$(
        impl Command for $command {
            const NAME: &str = $name;
            type Reply = $reply;
        }
    )*};
}

commands! {
    Put = "facstore.put" -> Stored;
    Get = "facstore.get" -> Download;
    List = "facstore.list" -> Vec<ObjectInfo>;
    Delete = "facstore.delete" -> ();
    Inspect = "facstore.inspect" -> Inspection;
    GetStatus = "facstore.status" -> StatusReport;
    Compact = "facstore.compact" -> Update<CompactReport>;
    Optimize = "facstore.optimize" -> Update<OptimizeReport>;
    Suggest = "facstore.suggest" -> Vec<Suggestion>;
    Scrub = "facstore.scrub" -> Update<ScrubReport>;
    Repair = "facstore.repair" -> Update<RepairReport>;
    Drain = "facstore.drain" -> Update<RepairReport>;
    Rebalance = "facstore.rebalance" -> Update<RebalanceReport>;
    Gc = "facstore.gc" -> Update<GcReport>;
    Recover = "facstore.recover" -> Update<RecoverReport>;
}

/// The descriptor of a DoPut. The object follows in message bodies, then a [`PutEnd`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Put {
    /// With `table`, the part of the key after the table's prefix.
    pub key: String,
    /// `[SCHEMA.]NAME`
    pub table: Option<String>,
    /// `auto`, `chunks` or `fixed`.
    pub layout: Option<String>,
    pub replace: bool,
}

impl Put {
    pub fn at_key(key: impl Into<String>) -> Self {
        Self { key: key.into(), ..Self::default() }
    }

    pub fn in_table(table: impl Into<String>, file_name: impl Into<String>) -> Self {
        Self { table: Some(table.into()), ..Self::at_key(file_name) }
    }
}

/// The metadata of a put's last message. Without it a cut stream could pass for a short object.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[doc(hidden)]
pub struct PutEnd {
    pub size_bytes: u64,
    pub crc32: u32,
}

/// The ticket of a DoGet. A [`Download`] comes as metadata, then the bytes in message bodies.
#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Get {
    pub key: String,
    /// As in HTTP: `FIRST-LAST` inclusive, `FIRST-`, or `-COUNT` for the end.
    pub range: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Download {
    pub size_bytes: u64,
}

/// Answered in pages.
#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct List {
    pub prefix: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Delete {
    pub key: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Inspect {
    pub key: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct GetStatus {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Compact {
    /// `[SCHEMA.]NAME`
    pub table: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Scrub {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Repair {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Drain {
    /// Its id or address.
    pub node: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Optimize {
    /// `[SCHEMA.]NAME`
    pub table: String,
    /// Each `COLUMN` or `COLUMN=[SCHEMA.]TABLE.COLUMN`. With none, those that the table has.
    pub dimensions: Vec<String>,
    pub undo: bool,
    /// Only work out the cost.
    pub dry_run: bool,
    pub super_extent_bytes: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Suggest {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Rebalance {
    /// Only plan the moves.
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Gc {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Recover {
    /// Finish although nodes that may hold more objects are down.
    pub accept_loss: bool,
}

/// The replies of a long job: any number of `Working`, then `Finished`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Update<R> {
    Working { done: u64, total: u64 },
    Finished(R),
}

/// Declares a report. Later versions add fields, so other crates start from `default()`.
macro_rules! reports {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        $item
    )*};
}

reports! {
    pub struct ObjectInfo {
        pub key: String,
        pub size_bytes: u64,
        /// All blocks and manifests.
        pub stored_bytes: u64,
        /// For Parquet.
        pub rows: Option<u64>,
        pub table: Option<String>,
    }

    pub struct Stored {
        #[serde(flatten)]
        pub object: ObjectInfo,
        pub layout: String,
        pub degraded_stripes: u64,
    }

    pub struct Inspection {
        #[serde(flatten)]
        pub object: ObjectInfo,
        pub code: String,
        /// The layout really used, which is `fixed` after a fallback.
        pub layout: String,
        /// Stored bytes over those of an ideal code, less one.
        pub extra_storage: f64,
        pub chunks: u64,
        pub split_chunks: u64,
        pub row_groups: u64,
        /// Row groups that lie in one block.
        pub whole_row_groups: u64,
        pub manifest_nodes: Vec<u32>,
        pub stripes: Vec<Vec<BlockInfo>>,
    }

    pub struct BlockInfo {
        pub node: Option<u32>,
        pub parity: bool,
        pub size_bytes: u64,
        pub chunks: u64,
    }

    pub struct StatusReport {
        pub code: String,
        pub nodes: Vec<NodeInfo>,
        /// The catalog was lost, and `recover` has not rebuilt it yet.
        pub needs_recovery: bool,
        pub objects: u64,
        pub size_bytes: u64,
        pub stripes: u64,
        /// Stripes with a block that is missing, damaged or on a node that is down.
        pub degraded_stripes: u64,
        /// Stripes with fewer than k good blocks in reach.
        pub unreadable_stripes: u64,
        /// Objects with fewer than m+1 manifests in reach.
        pub degraded_manifests: u64,
        /// What the copies of optimized tables take. The other figures leave them out.
        pub copy_bytes: u64,
        /// Those copies' extents that are missing, damaged or on a node that is down.
        pub lost_extents: u64,
        /// How many more nodes the worst-off object could lose.
        pub tolerable_failures: u64,
    }

    pub struct CompactReport {
        pub merged_objects: u64,
    }

    pub struct OptimizeReport {
        pub copies: u64,
        /// What the table's own objects take, with their parity.
        pub stored_bytes: u64,
        pub copy_bytes_before: u64,
        /// An estimate, after a dry run.
        pub copy_bytes_after: u64,
        /// The super-extents that are made, and the rows in them.
        pub super_extents: u64,
        pub rows: u64,
    }

    pub struct Suggestion {
        pub table: String,
        /// As [`Optimize`] takes it.
        pub dimension: String,
        pub queries: u64,
        /// Estimated, over those queries.
        pub saved_bytes: u64,
    }

    pub struct ScrubReport {
        pub objects: u64,
        pub verified_bytes: u64,
        pub damaged_blocks: u64,
        pub damaged_manifests: u64,
        /// On nodes that did not answer.
        pub unchecked_blocks: u64,
        /// Like every list of keys in a report, only the first hundred.
        pub damaged_keys: Vec<String>,
    }

    pub struct RepairReport {
        pub blocks: u64,
        pub manifests: u64,
        pub block_bytes: u64,
        /// Between nodes.
        pub moved_bytes: u64,
        /// Stripes and sets of manifests that still need work.
        pub unfinished: u64,
        /// Why the first of those does.
        pub problem: Option<String>,
        pub lost_keys: Vec<String>,
    }

    pub struct RebalanceReport {
        /// The first thousand of those planned.
        pub moves: Vec<MoveInfo>,
        /// Of blocks and manifests.
        pub planned_moves: u64,
        pub planned_bytes: u64,
        pub finished_moves: u64,
        /// The gets and scans that the plan is based on.
        pub requests: u64,
        pub before: Balance,
        /// As expected.
        pub after: Balance,
        /// Stripes and sets of manifests that cannot move until they are repaired or drained.
        pub held_back: u64,
        /// Why some moves were not made.
        pub problem: Option<String>,
    }

    pub struct MoveInfo {
        pub key: String,
        /// Like `block`, absent for a manifest.
        pub stripe: Option<u32>,
        pub block: Option<u32>,
        pub size_bytes: u64,
        pub from: u32,
        pub to: u32,
    }

    pub struct Balance {
        /// The mean cost of a request, by the planner's prices.
        pub request_ms: f64,
        /// The busiest node's load, over the mean.
        pub load_peak: f64,
        /// The fullest node's bytes, over the mean.
        pub bytes_peak: f64,
    }

    pub struct GcReport {
        pub objects: u64,
        /// Deleted, but still being read, or possibly on a node that is down.
        pub waiting_objects: u64,
        pub stray_files: u64,
        pub stray_bytes: u64,
        /// Whole on the nodes and not in the catalog. They are kept.
        pub unlisted_keys: Vec<String>,
    }

    pub struct RecoverReport {
        pub objects: u64,
        /// Have a manifest and too few blocks.
        pub incomplete_keys: Vec<String>,
    }

    pub struct NodeInfo {
        pub id: u32,
        pub address: String,
        pub zone: String,
        pub up: bool,
        pub draining: bool,
        pub used_bytes: u64,
        pub blocks: u64,
        /// Why it is down.
        pub problem: Option<String>,
    }
}

//! The catalog's stored form: each kind of record and the key it lives under.

use bytes::Bytes;
use facstore_codec::envelope::Format;
use facstore_codec::{ObjectId, WrappedKey};
use prost::Message;

use crate::{Entry, Result, TableName, Value, Versioned};

pub(crate) const FORMAT: Format = Format { name: "catalog record", magic: *b"FACR", version: 1 };

pub(crate) const STORE: &str = "store";
pub(crate) const NODES: &str = "node/";
pub(crate) const LIVE: &str = "live/";
pub(crate) const LEADER: &str = "leader";
pub(crate) const SCRUB: &str = "scrub";
pub(crate) const OBJECTS: &str = "object/";
pub(crate) const TABLES: &str = "table/";
pub(crate) const COPIES: &str = "copies/";
pub(crate) const VIEWS: &str = "view/";
pub(crate) const SCHEMAS: &str = "schema/";
pub(crate) const STAGED: &str = "staged/";
pub(crate) const COMMITTED: &str = "committed";
pub(crate) const UPLOADS: &str = "upload/";
pub(crate) const GARBAGE: &str = "garbage/";

pub(crate) fn object_key(key: &str) -> String {
    format!("{OBJECTS}{key}")
}

pub(crate) fn table_key(table: &TableName) -> String {
    format!("{TABLES}{}/{}", table.schema(), table.name())
}

pub(crate) fn view_key(view: &TableName) -> String {
    format!("{VIEWS}{}/{}", view.schema(), view.name())
}

pub(crate) fn garbage_key(id: ObjectId) -> String {
    format!("{GARBAGE}{id}")
}

pub(crate) trait Record: Sized {
    fn seal(&self) -> Vec<u8>;
    fn open(entry: &Entry) -> Result<Self>;

    fn durable(&self) -> Value {
        Value::Durable(self.seal())
    }
}

impl<M: Message + Default> Record for M {
    fn seal(&self) -> Vec<u8> {
        FORMAT.seal(self)
    }

    fn open(entry: &Entry) -> Result<Self> {
        Ok(FORMAT.open(&entry.value)?)
    }
}

pub(crate) fn versioned<T: Record>(entry: &Entry) -> Result<Versioned<T>> {
    Ok(Versioned { record: T::open(entry)?, revision: entry.revision })
}

pub(crate) fn first<T: Record>(found: &[Entry]) -> Result<Option<Versioned<T>>> {
    found.first().map(versioned).transpose()
}

/// The revision to expect of a key that was read as `found`.
pub(crate) fn revision(found: &[Entry]) -> u64 {
    found.first().map_or(0, |entry| entry.revision)
}

#[derive(Clone, PartialEq, Message)]
pub struct StoreRecord {
    /// Tells this store's directories from any other's.
    #[prost(string, tag = "1")]
    pub id: String,
    /// The code for new objects, such as `6+3`.
    #[prost(string, tag = "2")]
    pub code: String,
    /// The nodes hold objects that this catalog does not list.
    #[prost(bool, tag = "3")]
    pub needs_recovery: bool,
    /// Empty unless the store is encrypted.
    #[prost(message, repeated, tag = "4")]
    pub keys: Vec<WrappedKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum NodeState {
    Active = 0,
    /// Takes no new blocks, and its own are being moved away.
    Draining = 1,
    Retired = 2,
}

#[derive(Clone, PartialEq, Message)]
pub struct NodeRecord {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    /// A URL for peers, or an embedded node's directory.
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(string, tag = "3")]
    pub zone: String,
    #[prost(enumeration = "NodeState", tag = "4")]
    pub state: i32,
    /// How often the node has started. Its directory keeps the same count.
    #[prost(uint64, tag = "5")]
    pub generation: u64,
}

/// How far the background check for rot has come.
#[derive(Clone, PartialEq, Message)]
pub struct ScrubRecord {
    /// The last key checked, or empty between passes.
    #[prost(string, tag = "1")]
    pub cursor: String,
    #[prost(uint64, tag = "2")]
    pub finished_micros: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct TableRecord {
    /// Whether a file that does not fit is refused. Other tables are only folders of Parquet.
    #[prost(bool, tag = "1")]
    pub(crate) declared: bool,
    /// In order of first appearance.
    #[prost(message, repeated, tag = "2")]
    pub(crate) shapes: Vec<Shape>,
    #[prost(uint32, tag = "3")]
    pub(crate) last_shape_id: u32,
    /// A shape that is not a file's, once SQL has created or written the table.
    #[prost(bytes = "bytes", tag = "4")]
    pub(crate) own_columns: Bytes,
    /// Tells the table from an earlier one of the same name.
    #[prost(fixed64, tag = "5")]
    pub(crate) id: u64,
    /// Set for an external table, which has its own columns and no objects here.
    #[prost(string, optional, tag = "6")]
    pub(crate) location: Option<String>,
    /// Set for an optimized table.
    #[prost(message, optional, tag = "7")]
    pub(crate) design: Option<Design>,
}

/// The copies that a table is to have.
#[derive(Clone, PartialEq, Message)]
pub struct Design {
    /// Tells it from the table's earlier ones.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(message, repeated, tag = "2")]
    pub dimensions: Vec<Dimension>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Dimension {
    #[prost(string, tag = "1")]
    pub column: String,
    /// The least value of each range but the first, as Arrow IPC.
    #[prost(bytes = "bytes", tag = "2")]
    pub cuts: Bytes,
    /// They share the ranges evenly. NULL has one more.
    #[prost(uint32, tag = "3")]
    pub partitions: u32,
    /// They take the partitions in turn.
    #[prost(uint32, repeated, tag = "4")]
    pub nodes: Vec<u32>,
}

#[derive(Clone, PartialEq, Message)]
pub struct SuperExtentRecord {
    #[prost(fixed64, tag = "1")]
    pub design: u64,
    /// The shape of its extents.
    #[prost(bytes = "bytes", tag = "2")]
    pub columns: Bytes,
    /// The ids of the objects whose rows each copy holds.
    #[prost(bytes = "vec", repeated, tag = "3")]
    pub sources: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = "4")]
    pub extents: Vec<ExtentRecord>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ExtentRecord {
    /// A position among the design's.
    #[prost(uint32, tag = "1")]
    pub dimension: u32,
    #[prost(uint32, tag = "2")]
    pub partition: u32,
    /// For each partition of the next dimension.
    #[prost(uint64, repeated, tag = "3")]
    pub bucket_rows: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ViewRecord {
    /// Its CREATE VIEW statement.
    #[prost(string, tag = "1")]
    pub sql: String,
    /// Where that statement's bare table names are looked up.
    #[prost(string, tag = "2")]
    pub default_schema: String,
}

/// The columns that some of a table's files have.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Shape {
    #[prost(uint32, tag = "1")]
    pub(crate) id: u32,
    #[prost(uint64, tag = "2")]
    pub(crate) files: u64,
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) columns: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct UploadRecord {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub(crate) objects: Vec<Vec<u8>>,
    #[prost(bool, tag = "2")]
    pub(crate) abandoned: bool,
}

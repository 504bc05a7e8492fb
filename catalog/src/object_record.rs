//! The catalog's record of one object.

use facstore_codec::{BlockId, Code, NodeId, ObjectId, Plan};
use prost::Message;

use crate::records::{FORMAT, OBJECTS, Record, object_key};
use crate::{Entry, ExtentKey, Result, TableName, Value};

/// Where an object's blocks and manifests are meant to be. Only the nodes know if they are.
#[derive(Clone, Debug, PartialEq)]
pub struct ObjectRecord {
    pub key: String,
    pub id: ObjectId,
    pub created_micros: u64,
    pub code: Code,
    pub manifest_bytes: u64,
    pub manifest_nodes: Vec<NodeId>,
    /// For each stripe, the node and length of each of its k+m blocks.
    pub stripes: Vec<Vec<(NodeId, u64)>>,
    /// Set for a Parquet file.
    pub rows: Option<u64>,
    /// Set for a table's file.
    pub(crate) shape: Option<u32>,
    /// Empty unless it came through S3. See [`Self::etag`].
    pub given_etag: String,
    /// When the record was last written; 0 for one that has not been.
    pub revision: u64,
}

#[derive(Message)]
struct StoredObject {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    created_micros: u64,
    #[prost(uint32, tag = "3")]
    k: u32,
    #[prost(uint32, tag = "4")]
    m: u32,
    #[prost(uint64, tag = "5")]
    manifest_bytes: u64,
    #[prost(uint32, repeated, tag = "6")]
    manifest_nodes: Vec<u32>,
    #[prost(uint32, repeated, tag = "7")]
    block_nodes: Vec<u32>,
    #[prost(uint64, repeated, tag = "8")]
    block_lengths: Vec<u64>,
    #[prost(uint64, optional, tag = "9")]
    rows: Option<u64>,
    #[prost(uint32, optional, tag = "10")]
    shape: Option<u32>,
    #[prost(string, tag = "11")]
    etag: String,
}

impl ObjectRecord {
    /// Stands for the node of a block that has none, until repair finds it one.
    pub const NOWHERE: NodeId = NodeId(u32::MAX);

    /// A record for a planned object whose blocks have no nodes yet.
    pub fn unplaced(key: String, id: ObjectId, created_micros: u64, plan: &Plan) -> Self {
        let unplaced =
            |s| plan.block_lengths(s).into_iter().map(|len| (Self::NOWHERE, len)).collect();
        Self {
            key,
            id,
            created_micros,
            code: plan.code(),
            manifest_bytes: 0,
            manifest_nodes: vec![Self::NOWHERE; plan.code().m() + 1],
            stripes: (0..plan.stripes()).map(unplaced).collect(),
            rows: None,
            shape: None,
            given_etag: String::new(),
            revision: 0,
        }
    }

    pub fn size(&self) -> u64 {
        self.stripes.iter().flat_map(|blocks| &blocks[..self.code.k()]).map(|(_, len)| len).sum()
    }

    /// Where no MD5 was taken, the suffix of a multipart upload tells clients not to expect one.
    pub fn etag(&self) -> String {
        if self.given_etag.is_empty() { format!("{}-1", self.id) } else { self.given_etag.clone() }
    }

    /// Bytes of every block file and manifest copy.
    pub fn stored_bytes(&self) -> u64 {
        let blocks: u64 =
            self.blocks().map(|(_, _, len)| facstore_codec::block::file_bytes(len)).sum();
        blocks + self.manifest_bytes * self.manifest_nodes.len() as u64
    }

    /// The blocks that have a file, with node and length.
    pub fn blocks(&self) -> impl Iterator<Item = (BlockId, NodeId, u64)> {
        (0..).zip(&self.stripes).flat_map(move |(stripe, blocks)| {
            let stored = (0..).zip(blocks).filter(|(_, (_, len))| *len > 0);
            stored.map(move |(index, &(node, len))| {
                (BlockId { object: self.id, stripe, index }, node, len)
            })
        })
    }

    /// The table whose rows the object holds.
    pub fn table(&self) -> Option<TableName> {
        self.shape.and_then(|_| TableName::of_key(&self.key))
    }

    /// Whether it belongs to a copy of an optimized table, and not to a user.
    pub fn is_extent(&self) -> bool {
        ExtentKey::is_reserved(&self.key)
    }

    /// For a peer that is to read the object as this process sees it.
    pub fn encode(&self) -> Vec<u8> {
        let blocks = self.stripes.iter().flatten();
        let (block_nodes, block_lengths) = blocks.map(|&(node, len)| (node.0, len)).unzip();
        let stored = StoredObject {
            id: self.id.as_bytes().to_vec(),
            created_micros: self.created_micros,
            k: self.code.k() as u32,
            m: self.code.m() as u32,
            manifest_bytes: self.manifest_bytes,
            manifest_nodes: self.manifest_nodes.iter().map(|node| node.0).collect(),
            block_nodes,
            block_lengths,
            rows: self.rows,
            shape: self.shape,
            etag: self.given_etag.clone(),
        };
        stored.seal()
    }

    pub fn decode(key: &str, bytes: Vec<u8>) -> Result<Self> {
        Self::open(&Entry { key: object_key(key), value: bytes.into(), revision: 0 })
    }

    pub(crate) fn durable(&self) -> Value {
        Value::Durable(self.encode())
    }

    pub(crate) fn open(entry: &Entry) -> Result<Self> {
        let stored = StoredObject::open(entry)?;
        let code =
            Code::new(stored.k as usize, stored.m as usize).map_err(|e| FORMAT.damaged(e))?;
        let blocks = stored.block_nodes.len();
        if blocks != stored.block_lengths.len() || !blocks.is_multiple_of(code.width()) {
            return Err(FORMAT.damaged("its blocks do not make whole stripes").into());
        }
        let blocks: Vec<_> =
            stored.block_nodes.into_iter().map(NodeId).zip(stored.block_lengths).collect();
        Ok(Self {
            key: entry.key.strip_prefix(OBJECTS).unwrap_or_default().to_owned(),
            id: ObjectId::from_slice(&stored.id)?,
            created_micros: stored.created_micros,
            code,
            manifest_bytes: stored.manifest_bytes,
            manifest_nodes: stored.manifest_nodes.into_iter().map(NodeId).collect(),
            stripes: blocks.chunks(code.width()).map(<[_]>::to_vec).collect(),
            rows: stored.rows,
            shape: stored.shape,
            given_etag: stored.etag,
            revision: entry.revision,
        })
    }
}

/// Other objects under a table's prefix are not the table's to delete.
pub(crate) fn members(entries: &[Entry]) -> Result<Vec<ObjectRecord>> {
    let mut objects = entries.iter().map(ObjectRecord::open).collect::<Result<Vec<_>>>()?;
    objects.retain(|object| object.shape.is_some());
    Ok(objects)
}

//! The immutable description of an object.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::envelope::Format;
use crate::layout::Run;
use crate::{Code, FormatError, Layout, ObjectId, Plan};

const FORMAT: Format = Format { name: "manifest", magic: *b"FACM", version: 1 };

/// With the blocks, all it takes to read an object or to list it again in a lost catalog.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub id: ObjectId,
    pub key: String,
    /// Microseconds since 1970, and above that of the object which had the key as the put began.
    pub created_micros: u64,
    /// CRC-32 of the whole object.
    pub checksum: u32,
    pub plan: Plan,
    pub parquet: Option<ParquetPart>,
    /// It began as Parquet does, but was truncated, corrupt or encrypted.
    pub is_unreadable: bool,
    pub attributes: Attributes,
}

/// What an S3 client said of an object, or is told of it. Empty for objects that came another way.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Attributes {
    #[prost(string, tag = "1")]
    pub etag: String,
    /// By the header's name in lower case: content type, user metadata, checksum and the like.
    #[prost(btree_map = "string, string", tag = "2")]
    pub headers: BTreeMap<String, String>,
    /// The multipart upload that made the object.
    #[prost(string, tag = "3")]
    pub upload: String,
    /// The sizes of that upload's parts.
    #[prost(uint64, repeated, tag = "4")]
    pub part_sizes: Vec<u64>,
    /// For an object that stands for an open multipart upload, the key that it is for.
    #[prost(string, tag = "5")]
    pub target: String,
}

/// What queries need of a Parquet object before they touch a block.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ParquetPart {
    /// The Thrift file metadata, as in the file.
    #[prost(bytes = "bytes", tag = "1")]
    pub footer: Bytes,
    /// Chunks, numbered by row group and then column, that may hold a NaN. Ascending.
    #[prost(uint32, repeated, tag = "2")]
    pub nan_chunks: Vec<u32>,
    /// Whether the object was put as a table's file, which holds later files to the table.
    #[prost(bool, tag = "3")]
    pub declares_table: bool,
}

#[derive(prost::Message)]
struct Stored {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(string, tag = "2")]
    key: String,
    #[prost(uint64, tag = "3")]
    created_micros: u64,
    #[prost(fixed32, tag = "4")]
    checksum: u32,
    #[prost(uint32, tag = "5")]
    k: u32,
    #[prost(uint32, tag = "6")]
    m: u32,
    #[prost(string, tag = "7")]
    layout: String,
    #[prost(uint64, repeated, tag = "8")]
    segment_lengths: Vec<u64>,
    #[prost(uint32, repeated, tag = "9")]
    segment_slots: Vec<u32>,
    #[prost(message, optional, tag = "10")]
    parquet: Option<ParquetPart>,
    #[prost(message, optional, tag = "11")]
    attributes: Option<Attributes>,
    #[prost(bool, tag = "12")]
    is_unreadable: bool,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        let (segment_lengths, segment_slots) = self.plan.runs().map(|r| (r.len, r.slot)).unzip();
        FORMAT.seal(&Stored {
            id: self.id.as_bytes().to_vec(),
            key: self.key.clone(),
            created_micros: self.created_micros,
            checksum: self.checksum,
            k: self.plan.code().k() as u32,
            m: self.plan.code().m() as u32,
            layout: self.plan.layout().to_string(),
            segment_lengths,
            segment_slots,
            parquet: self.parquet.clone(),
            is_unreadable: self.is_unreadable,
            attributes: Some(self.attributes.clone()).filter(|a| *a != Attributes::default()),
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let stored: Stored = FORMAT.open(bytes)?;
        let code =
            Code::new(stored.k as usize, stored.m as usize).map_err(|e| FORMAT.damaged(e))?;
        let layout: Layout = stored.layout.parse().map_err(|e| FORMAT.damaged(e))?;
        if stored.segment_lengths.len() != stored.segment_slots.len() {
            return Err(FORMAT.damaged("segment lists differ in length"));
        }
        let runs = stored.segment_lengths.into_iter().zip(stored.segment_slots);
        let runs: Vec<Run> = runs.map(|(len, slot)| Run { len, slot }).collect();
        Ok(Self {
            id: ObjectId::from_slice(&stored.id)?,
            key: stored.key,
            created_micros: stored.created_micros,
            checksum: stored.checksum,
            plan: Plan::from_stored(code, layout, runs).map_err(|e| FORMAT.damaged(e))?,
            parquet: stored.parquet,
            is_unreadable: stored.is_unreadable,
            attributes: stored.attributes.unwrap_or_default(),
        })
    }

    /// About what a manifest with this footer will take, known before the stripes are planned.
    pub fn estimate_bytes(key: &str, parquet: Option<&ParquetPart>, chunks: usize) -> u64 {
        let footer = parquet.map_or(0, |part| FORMAT.seal(part).len());
        (footer + key.len() + 160 + chunks * 5) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn impossible_segments_are_damage_not_a_panic() {
        let cases = [
            (vec![5], vec![]),
            (vec![0], vec![0]),
            (vec![u64::MAX, u64::MAX], vec![0, 1]),
            (vec![5], vec![u32::MAX]),
        ];
        for (segment_lengths, segment_slots) in cases {
            let stored = Stored {
                id: vec![0; 16],
                k: 2,
                m: 1,
                layout: "auto".into(),
                segment_lengths,
                segment_slots,
                ..Stored::default()
            };
            let result = Manifest::decode(&FORMAT.seal(&stored));
            assert!(matches!(result, Err(FormatError::Damaged { .. })));
        }
    }
}

//! Decoded chunks, kept for later queries.

use arrow::datatypes::DataType;
use facstore_codec::ObjectId;
use moka::sync::Cache;

use crate::column::Source;

/// One chunk may take one of so many parts of the cache.
const LARGEST_ENTRY_PARTS: u64 = 4;
/// Weights are in these units, so that a chunk of gigabytes fits in 32 bits.
const WEIGHT_BYTES: u64 = 1024;

/// By object, offset and the type that the table wants. An object's id never means other bytes.
pub(crate) type Key = (ObjectId, u64, DataType);

/// It holds no query's result.
#[derive(Debug)]
pub(crate) struct ChunkCache {
    pub(crate) chunks: Cache<Key, (Source, u64)>,
    pub(crate) largest_bytes: u64,
}

impl ChunkCache {
    pub(crate) fn new(bytes: u64) -> Self {
        let weigh = |_: &Key, (_, bytes): &(Source, u64)| {
            (bytes / WEIGHT_BYTES + 2).try_into().unwrap_or(u32::MAX)
        };
        Self {
            chunks: Cache::builder().max_capacity(bytes / WEIGHT_BYTES).weigher(weigh).build(),
            largest_bytes: bytes / LARGEST_ENTRY_PARTS,
        }
    }
}

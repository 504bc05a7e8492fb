//! The seam between the catalog and the store that keeps it.

use std::fmt::Debug;

use async_trait::async_trait;
use bytes::Bytes;

use crate::Result;

/// Writes or expectations in one transaction. etcd takes 128 by default.
pub(crate) const MAX_TXN_KEYS: usize = 120;

/// An ordered map with snapshot reads and conditional, durable, atomic writes.
#[async_trait]
pub trait Kv: Debug + Send + Sync {
    /// The entries of each span in key order, all as of one moment.
    async fn read(&self, spans: &[Span]) -> Result<Vec<Vec<Entry>>>;

    /// Applies every write and returns true if every expectation holds, else changes nothing.
    async fn commit(&self, txn: Txn) -> Result<bool>;

    /// Deletes the leased keys that were written through this value.
    async fn release(&self) -> Result<()>;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub key: String,
    pub value: Bytes,
    /// Above that of every earlier write, and never 0.
    pub revision: u64,
}

/// Keys from `start` up to but not including `end`, compared as bytes.
#[derive(Clone, Debug)]
pub struct Span {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub limit: usize,
    /// Leaves the values empty.
    pub keys_only: bool,
}

impl Span {
    pub fn key(key: &str) -> Self {
        Self { end: [key.as_bytes(), &[0]].concat(), ..Self::prefix(key) }
    }

    pub fn prefix(prefix: &str) -> Self {
        // No UTF-8 text holds this byte, so it sorts after every key with the prefix.
        let end = [prefix.as_bytes(), &[0xff]].concat();
        Self { start: prefix.into(), end, limit: usize::MAX, keys_only: false }
    }

    pub fn after(self, key: &str) -> Self {
        Self { start: self.start.clone().max(Self::key(key).end), ..self }
    }

    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    pub fn keys_only(self) -> Self {
        Self { keys_only: true, ..self }
    }
}

#[derive(Clone, Debug)]
pub enum Value {
    Durable(Vec<u8>),
    /// Vanishes some time after the process that wrote it stops or loses touch.
    Leased(Vec<u8>),
    Deleted,
}

#[derive(Clone, Debug, Default)]
pub struct Txn {
    /// Each key's revision, 0 for a key that must be absent.
    pub expect: Vec<(String, u64)>,
    /// No key appears twice.
    pub writes: Vec<(String, Value)>,
}

impl Txn {
    pub fn expect(mut self, key: impl Into<String>, revision: u64) -> Self {
        self.expect.push((key.into(), revision));
        self
    }

    pub fn write(mut self, key: impl Into<String>, value: Value) -> Self {
        self.writes.push((key.into(), value));
        self
    }
}

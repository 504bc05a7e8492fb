//! The catalog in an etcd cluster.

mod connection;
mod messages;

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Mutex;
use tonic::transport::ClientTlsConfig;

pub use connection::root_cause;

use crate::{CatalogError, Entry, Kv, Result, Span, Txn, Value};
use connection::{Connection, Repeat};
use messages::*;

/// How long a silent process keeps its leased keys.
pub const LEASE: Duration = Duration::from_secs(6);
/// Longer spans are read in several requests, all at the revision of the first.
const PAGE_ENTRIES: usize = 2000;

#[derive(Clone, Default)]
pub struct EtcdOptions {
    pub endpoints: Vec<String>,
    /// Put before every key, so that stores can share an etcd.
    pub prefix: String,
    pub tls: Option<ClientTlsConfig>,
    /// User and password.
    pub login: Option<(String, String)>,
}

pub struct EtcdKv {
    connection: Connection,
    prefix: String,
    /// Granted at the first leased write.
    lease: Mutex<Option<i64>>,
}

impl fmt::Debug for EtcdKv {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EtcdKv").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}

impl EtcdKv {
    /// Connects when first used, and renews its lease until it is dropped.
    pub fn new(options: &EtcdOptions) -> Result<Arc<Self>> {
        let prefix = format!("{}/", options.prefix.trim_end_matches('/'));
        let kv = Arc::new(Self {
            connection: Connection::new(options)?,
            prefix,
            lease: Mutex::default(),
        });
        tokio::spawn(keep_alive(Arc::downgrade(&kv)));
        Ok(kv)
    }

    fn key(&self, key: impl AsRef<[u8]>) -> Vec<u8> {
        [self.prefix.as_bytes(), key.as_ref()].concat()
    }

    async fn lease(&self) -> Result<i64> {
        let mut lease = self.lease.lock().await;
        if let Some(id) = *lease {
            return Ok(id);
        }
        let request = LeaseRequest { number: LEASE.as_secs() as i64 };
        let granted: LeaseResponse =
            self.connection.call(LEASE_GRANT, request, Repeat::Harmless).await?;
        Ok(*lease.insert(granted.id))
    }
}

async fn keep_alive(kv: Weak<EtcdKv>) {
    loop {
        tokio::time::sleep(LEASE / 6).await;
        let Some(kv) = kv.upgrade() else { return };
        let Some(id) = *kv.lease.lock().await else { continue };
        let renewed = kv
            .connection
            .call(LEASE_KEEP_ALIVE, LeaseRequest { number: id }, Repeat::Harmless)
            .await;
        if renewed.is_ok_and(|lease: LeaseResponse| lease.seconds <= 0) {
            kv.lease.lock().await.take_if(|current| *current == id);
        }
    }
}

fn operations(operations: impl IntoIterator<Item = Operation>) -> Vec<RequestOp> {
    operations.into_iter().map(|operation| RequestOp { operation: Some(operation) }).collect()
}

#[async_trait]
impl Kv for EtcdKv {
    async fn read(&self, spans: &[Span]) -> Result<Vec<Vec<Entry>>> {
        let mut found: Vec<Vec<Entry>> = vec![Vec::new(); spans.len()];
        let mut unfinished: Vec<usize> =
            (0..spans.len()).filter(|&at| spans[at].limit > 0).collect();
        let mut revision = 0;
        while !unfinished.is_empty() {
            let page = |&at: &usize| {
                let span = found[at]
                    .last()
                    .map_or(spans[at].clone(), |last| spans[at].clone().after(&last.key));
                let limit = (span.limit - found[at].len()).min(PAGE_ENTRIES) as i64;
                Operation::Range(RangeRequest {
                    key: self.key(span.start),
                    range_end: self.key(span.end),
                    limit,
                    revision,
                    keys_only: span.keys_only,
                })
            };
            let request = TxnRequest {
                compare: Vec::new(),
                success: operations(unfinished.iter().map(page)),
            };
            let reply: TxnResponse = self.connection.call(TXN, request, Repeat::Harmless).await?;
            if reply.responses.len() != unfinished.len() {
                return Err(CatalogError::Unavailable("etcd answered only part of a read".into()));
            }
            if revision == 0 {
                revision = reply.header.revision;
            }
            for (at, ResponseOp { range }) in
                std::mem::take(&mut unfinished).into_iter().zip(reply.responses)
            {
                let has_more = range.more && !range.kvs.is_empty();
                found[at].extend(range.kvs.into_iter().map(|entry| {
                    Entry {
                        key: String::from_utf8_lossy(
                            entry.key.get(self.prefix.len()..).unwrap_or_default(),
                        )
                        .into(),
                        value: entry.value,
                        revision: entry.mod_revision as u64,
                    }
                }));
                unfinished.extend((has_more && found[at].len() < spans[at].limit).then_some(at));
            }
        }
        Ok(found)
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let is_leased = txn.writes.iter().any(|(_, value)| matches!(value, Value::Leased(_)));
        let lease = if is_leased { self.lease().await? } else { 0 };
        let compare = |(key, revision): (String, u64)| Compare {
            target: MOD_REVISION,
            key: self.key(key),
            mod_revision: Some(revision as i64),
        };
        let write = |(key, value): (String, Value)| match value {
            Value::Durable(value) => {
                Operation::Put(PutRequest { key: self.key(key), value, lease: 0 })
            }
            Value::Leased(value) => Operation::Put(PutRequest { key: self.key(key), value, lease }),
            Value::Deleted => Operation::Delete(DeleteRequest { key: self.key(key) }),
        };
        let request = TxnRequest {
            compare: txn.expect.into_iter().map(compare).collect(),
            success: operations(txn.writes.into_iter().map(write)),
        };
        let reply: TxnResponse = self.connection.call(TXN, request, Repeat::Never).await?;
        Ok(reply.succeeded)
    }

    async fn release(&self) -> Result<()> {
        let Some(id) = self.lease.lock().await.take() else { return Ok(()) };
        self.connection
            .call::<_, ()>(LEASE_REVOKE, LeaseRequest { number: id }, Repeat::Harmless)
            .await
    }
}

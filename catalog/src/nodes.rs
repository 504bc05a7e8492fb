//! The store's identity, its nodes, and which of them are alive.

use std::collections::HashSet;

use facstore_codec::NodeId;

use crate::records::{self, LEADER, LIVE, NODES, Record, SCRUB, STORE};
use crate::{
    Attempts, Catalog, NodeRecord, Result, ScrubRecord, Span, StoreRecord, Txn, Value, Versioned,
};

/// The store's members as of one moment.
#[derive(Clone, Debug, Default)]
pub struct Roll {
    pub store: Option<StoreRecord>,
    /// By id.
    pub nodes: Vec<Versioned<NodeRecord>>,
    /// The nodes whose process holds a lease.
    pub live: HashSet<NodeId>,
    /// The node that does the background work.
    pub leader: Option<NodeId>,
}

impl Roll {
    pub fn node(&self, id: u32) -> Option<&Versioned<NodeRecord>> {
        self.nodes.iter().find(|node| node.record.id == id)
    }
}

fn node_key(prefix: &str, id: u32) -> String {
    format!("{prefix}{id:010}")
}

impl Catalog {
    pub async fn roll(&self) -> Result<Roll> {
        let spans = [Span::key(STORE), Span::prefix(NODES), Span::prefix(LIVE), Span::key(LEADER)];
        let [store, nodes, live, leader] = self.read(spans).await?;
        Ok(Roll {
            store: self.own_store(&store)?,
            nodes: nodes.iter().map(records::versioned).collect::<Result<_>>()?,
            live: live.iter().map(|entry| u32::open(entry).map(NodeId)).collect::<Result<_>>()?,
            leader: records::first(&leader)?.map(|leader| NodeId(leader.record)),
        })
    }

    /// Replaces the store's record by what `update` makes of it, and returns that.
    pub async fn update_store(
        &self,
        update: impl Fn(Option<StoreRecord>) -> StoreRecord,
    ) -> Result<StoreRecord> {
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let found = self.get::<StoreRecord>(STORE).await?;
            let (old, revision) =
                found.map_or((None, 0), |found| (Some(found.record), found.revision));
            let new = update(old.clone());
            let txn = Txn::default().expect(STORE, revision).write(STORE, new.durable());
            if old.as_ref() == Some(&new) || self.kv.commit(txn).await? {
                return Ok(new);
            }
        }
    }

    pub async fn set_needs_recovery(&self, needs_recovery: bool) -> Result<()> {
        let [found] = self.read([Span::key(STORE)]).await?;
        let store = StoreRecord {
            needs_recovery,
            ..self.own_store(&found)?.ok_or(crate::CatalogError::NeedsRecovery)?
        };
        let txn =
            Txn::default().expect(STORE, records::revision(&found)).write(STORE, store.durable());
        if self.kv.commit(txn).await? {
            Ok(())
        } else {
            Box::pin(self.set_needs_recovery(needs_recovery)).await
        }
    }

    /// Writes a node's record if it is still at `revision`, which is 0 for a new node.
    pub async fn save_node(&self, node: &NodeRecord, revision: u64) -> Result<bool> {
        let key = node_key(NODES, node.id);
        self.kv.commit(Txn::default().expect(&key, revision).write(key, node.durable())).await
    }

    /// Says that the node is alive, for as long as this process keeps in touch.
    pub async fn announce(&self, node: NodeId) -> Result<()> {
        let txn = Txn::default().write(node_key(LIVE, node.0), Value::Leased(node.0.seal()));
        self.kv.commit(txn).await.map(drop)
    }

    /// Makes the node leader unless there is one.
    pub async fn campaign(&self, node: NodeId) -> Result<bool> {
        self.kv
            .commit(Txn::default().expect(LEADER, 0).write(LEADER, Value::Leased(node.0.seal())))
            .await
    }

    pub async fn scrub_progress(&self) -> Result<Option<ScrubRecord>> {
        Ok(self.get(SCRUB).await?.map(|found| found.record))
    }

    pub async fn save_scrub_progress(&self, progress: &ScrubRecord) -> Result<()> {
        self.kv.commit(Txn::default().write(SCRUB, progress.durable())).await.map(drop)
    }
}

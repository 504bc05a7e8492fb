//! What a query needs of the nodes, and how their requests reach its engine.

use std::fmt::Debug;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use facstore_catalog::ObjectRecord;
use facstore_codec::{BlockId, NodeId};
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::body::Body;
use tonic::codegen::http;

use crate::pieces::split;
use crate::wire::{Call, MAX_PIECE_BYTES};
use crate::{Result, Store, StoreError, Traffic};

/// A node that answers pings may take this many times longer over a task than is usual.
const TASK_PATIENCE: u32 = 20;

/// Does the work that other nodes' queries send. What it is given may be anything.
#[async_trait]
pub trait QueryService: Debug + Send + Sync {
    async fn run_task(self: Arc<Self>, task: Bytes) -> std::result::Result<Bytes, String>;

    /// Writes a lost extent again. Returns the bytes that reading its rows moved between nodes,
    /// or `None` if it is no longer needed.
    async fn rebuild_extent(
        self: Arc<Self>,
        lost: ObjectRecord,
    ) -> std::result::Result<Option<u64>, String>;

    /// A gRPC call that a peer made through [`Store::stage_channel`].
    async fn serve_stage(self: Arc<Self>, call: http::Request<Body>) -> http::Response<Body>;
}

/// Weak, since the service holds the store.
#[derive(Debug, Default)]
pub(crate) struct ServiceSlot(Mutex<Option<Weak<dyn QueryService>>>);

impl ServiceSlot {
    pub(crate) fn get(&self) -> Option<Arc<dyn QueryService>> {
        self.0.lock().as_ref()?.upgrade()
    }
}

impl Store {
    /// Hands peers' requests to `service` for as long as it lasts.
    pub fn serve_queries(&self, service: Weak<dyn QueryService>) {
        *self.queries.0.lock() = Some(service);
    }

    /// This process's node, or `None` in an embedded store, where all of them are here.
    pub fn own_node(&self) -> Option<NodeId> {
        self.membership.as_ref().map(|own| own.id())
    }

    pub fn is_embedded(&self) -> bool {
        self.membership.is_none()
    }

    /// Whether the node is up, and has not just been found slow.
    pub fn is_ready(&self, node: NodeId) -> bool {
        self.roster.get(node).is_some_and(|peer| peer.is_up() && !peer.is_slow())
    }

    pub fn members(&self) -> Vec<NodeId> {
        self.roster.all().iter().map(|peer| peer.id).collect()
    }

    /// Those that can take a stage of a query: a shuffle would wait for a slow link.
    pub fn ready_nodes(&self) -> Vec<NodeId> {
        let is_fit = |&node: &NodeId| self.is_ready(node) && self.slowness(node) == 1.0;
        self.members().into_iter().filter(is_fit).collect()
    }

    /// Brings [`Self::ready_nodes`] up to date, as far as nodes answer within `wait`.
    pub async fn probe_nodes(&self, wait: Duration) {
        let probes = self.roster.all().into_iter().map(async |peer| {
            if timeout(wait, peer.probe()).await.is_err() {
                peer.set_slow(true);
            }
        });
        futures::future::join_all(probes).await;
    }

    /// A coordinator may name a node that has joined since this one last looked.
    pub(crate) async fn meet(&self, node: NodeId) {
        if self.roster.get(node).is_none() {
            self.recheck_nodes(crate::roster::LAST_WAIT).await;
        }
    }

    /// As recent large replies have arrived here.
    pub fn link_bytes_per_second(&self) -> f64 {
        self.roster.link.bytes_per_second()
    }

    /// Part of a block from the node that has it, with no attempt to rebuild it.
    pub async fn read_block(
        &self,
        (node, block): (NodeId, BlockId),
        range: Range<u64>,
        traffic: &Traffic,
    ) -> Result<Vec<Bytes>> {
        self.meet(node).await;
        let read = async |piece| {
            let read = self.read_ranges((node, block), &[piece], traffic).await;
            read.map_err(|fault| StoreError::Unavailable(fault.message))
        };
        try_join_all(split(range, MAX_PIECE_BYTES).map(read).collect::<Vec<_>>()).await
    }

    /// Runs a query's task over about `bytes` of a node's blocks. `None` means that the node
    /// failed or is too slow, and that the caller should read the blocks and do the work itself.
    pub async fn run_task(
        &self,
        node: NodeId,
        task: Bytes,
        bytes: u64,
        traffic: &Traffic,
    ) -> Option<Bytes> {
        let peer = self.roster.get(node).filter(|peer| !peer.is_slow())?;
        let asked = Instant::now();
        let given_up = async {
            for _ in 0..TASK_PATIENCE {
                sleep(self.hedging.tasks.delay(bytes)).await;
                // A ping tells a long task from a frozen node.
                let ping = timeout(self.hedging.reads.delay(0) * 5, peer.knock(Call::Ping(())));
                if !matches!(ping.await, Ok(Ok(_))) {
                    break;
                }
            }
            peer.set_slow(true);
        };
        let reply = tokio::select! {
            biased;
            reply = self.roster.call(node, Call::Task(task), traffic) => reply,
            () = given_up => return None,
        };
        let reply = reply.inspect_err(|fault| tracing::debug!("task failed: {fault}")).ok()?;
        self.hedging.tasks.record(asked, bytes);
        Some(reply.data)
    }
}

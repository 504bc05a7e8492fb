//! The nodes that a coordinator knows.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use facstore_catalog::NodeState;
use facstore_codec::NodeId;
use facstore_placement::Candidate;
use futures::future::join_all;
use tokio::time::Instant;

use crate::Traffic;
use crate::link::Link;
use crate::peer::Peer;
use crate::wire::{Call, Fault, FaultKind, Reply};

/// How long a request waits to hear that a node thought to be down is back.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_millis(200);
/// The same, for a request that fails otherwise.
pub(crate) const LAST_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Roster {
    peers: RwLock<BTreeMap<NodeId, Arc<Peer>>>,
    pub(crate) link: Link,
}

impl Roster {
    pub(crate) fn insert(&self, peer: Peer) {
        self.peers.write().unwrap_or_else(PoisonError::into_inner).insert(peer.id, Arc::new(peer));
    }

    pub(crate) fn get(&self, id: NodeId) -> Option<Arc<Peer>> {
        self.peers.read().unwrap_or_else(PoisonError::into_inner).get(&id).cloned()
    }

    /// Leaves out retired nodes. Their processes may live on, as coordinators only.
    pub(crate) fn all(&self) -> Vec<Arc<Peer>> {
        let peers = self.peers.read().unwrap_or_else(PoisonError::into_inner);
        peers
            .values()
            .filter(|peer| peer.state().record.state() != NodeState::Retired)
            .cloned()
            .collect()
    }

    pub(crate) async fn call(
        &self,
        id: NodeId,
        call: Call,
        traffic: &Traffic,
    ) -> Result<Reply, Fault> {
        let stranger = || FaultKind::Down.because(format!("node {id} is not a member"));
        let (peer, asked) = (self.get(id).ok_or_else(stranger)?, Instant::now());
        let reply = peer.call(call, traffic).await?;
        if !peer.is_self {
            let served = Duration::from_micros(reply.service_micros);
            self.link.record(
                reply.data.len(),
                asked.elapsed().saturating_sub(served),
                Instant::now(),
            );
        }
        Ok(reply)
    }

    pub(crate) async fn probe_all(&self) {
        join_all(self.all().iter().map(|peer| peer.probe())).await;
    }

    /// Gives nodes that are down a moment to show that they are back.
    pub(crate) async fn probe_down(&self, wait: Duration) {
        let down: Vec<_> = self.all().into_iter().filter(|peer| !peer.is_up()).collect();
        // The first ping can be handed the failure of a connection attempt from before the return.
        let probe = async |peer: &Arc<Peer>| peer.probe().await || peer.probe().await;
        let _ = tokio::time::timeout(wait, join_all(down.iter().map(probe))).await;
    }

    /// The nodes that take new blocks.
    pub(crate) fn takers(&self) -> Takers {
        let mut peers = self.all();
        peers.retain(|peer| peer.state().record.state() == NodeState::Active);
        let candidate = |peer: &Arc<Peer>| {
            let state = peer.state();
            Candidate {
                zone: state.record.zone.clone(),
                up: peer.is_up(),
                data_bytes: state.data_bytes,
                total_bytes: state.total_bytes,
            }
        };
        Takers { candidates: peers.iter().map(candidate).collect(), peers }
    }
}

/// The same nodes twice, as peers and as placement sees them.
pub(crate) struct Takers {
    pub(crate) peers: Vec<Arc<Peer>>,
    pub(crate) candidates: Vec<Candidate>,
}

impl Takers {
    /// Remembers a block that was given to the node at position `at`.
    pub(crate) fn charge(&self, at: usize, len: u64, is_data: bool) {
        let mut state = self.peers[at].state();
        state.total_bytes += len;
        state.data_bytes += if is_data { len } else { 0 };
    }
}

//! The nodes that a coordinator knows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use facstore_catalog::NodeState;
use facstore_codec::NodeId;
use facstore_placement::Candidate;
use futures::future::join_all;
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::Traffic;
use crate::link::Link;
use crate::peer::Peer;
use crate::wire::{Call, Fault, FaultKind, Reply};
use crate::workload::{Observed, Sample};

/// How long a request waits to hear that a node thought to be down is back.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_millis(200);
/// The same, for a request that fails otherwise.
pub(crate) const LAST_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Roster {
    peers: RwLock<BTreeMap<NodeId, Arc<Peer>>>,
    pub(crate) link: Link,
    pub(crate) observed: Arc<Observed>,
}

impl Roster {
    pub(crate) fn insert(&self, peer: Peer) {
        // A node that joins starts level with the others. Filling it is the mover's work.
        let others = self.takers().candidates;
        let mean = |of: fn(&Candidate) -> u64| {
            others.iter().map(of).sum::<u64>() / others.len().max(1) as u64
        };
        let mut state = peer.state();
        (state.data_bytes, state.total_bytes) = (mean(|n| n.data_bytes), mean(|n| n.total_bytes));
        drop(state);
        self.peers.write().insert(peer.id, Arc::new(peer));
    }

    pub(crate) fn get(&self, id: NodeId) -> Option<Arc<Peer>> {
        self.peers.read().get(&id).cloned()
    }

    /// A retired node's process may live on, as a coordinator only.
    pub(crate) fn coordinators(&self) -> Vec<Arc<Peer>> {
        self.peers.read().values().cloned().collect()
    }

    /// By id, without the retired ones.
    pub(crate) fn all(&self) -> Vec<Arc<Peer>> {
        let mut peers = self.coordinators();
        peers.retain(|peer| peer.state().record.state() != NodeState::Retired);
        peers
    }

    pub(crate) async fn call(
        &self,
        id: NodeId,
        call: Call,
        traffic: &Traffic,
    ) -> Result<Reply, Fault> {
        let stranger = || FaultKind::Down.because(format!("node {id} is not a member"));
        let (peer, asked) = (self.get(id).ok_or_else(stranger)?, Instant::now());
        let (is_read, is_task) =
            (matches!(call, Call::ReadBlock(_)), matches!(call, Call::Task(_)));
        let reply = peer.call(call, traffic).await?;
        let (at, served) =
            (Instant::now(), Duration::from_micros(reply.service_micros).min(asked.elapsed()));
        let travelled = (at - asked).saturating_sub(served);
        if is_read || is_task {
            let bytes = reply.data.len() as u64;
            let on_disk = is_read.then(|| Duration::from_micros(reply.disk_micros).min(served));
            self.observed.gauges.record(id, Sample { at, served, travelled, bytes, on_disk });
        }
        // A slow node's replies say nothing of this end.
        if !peer.is_self && !self.observed.gauges.is_slow(id) {
            self.link.record(reply.data.len(), travelled, at);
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
                related_bytes: 0,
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

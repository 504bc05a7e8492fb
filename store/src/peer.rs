//! A node as a coordinator sees it.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use facstore_catalog::NodeRecord;
use facstore_codec::NodeId;
use parking_lot::{Mutex, MutexGuard};
use prost::Message;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::wire::{Call, Fault, FaultKind, Reply, Request};

/// A node that answers nothing for this long is down.
const PING_DEADLINE: Duration = Duration::from_secs(4);
/// For a node that answers pings and not the request.
pub(crate) const CALL_DEADLINE: Duration = Duration::from_secs(120);
/// How long a node that lost a race is not waited for.
const SLOW_FOR: Duration = Duration::from_secs(3);

#[async_trait]
pub(crate) trait Transport: Debug + Send + Sync {
    async fn send(&self, request: Request) -> Reply;
}

/// Counts the bytes of requests and replies between nodes.
#[derive(Debug, Default)]
pub struct Traffic(AtomicU64);

impl Traffic {
    pub fn bytes(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub fn add(&self, bytes: u64) {
        self.0.fetch_add(bytes, Ordering::Relaxed);
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Outage {
    pub(crate) since: Instant,
    pub(crate) cause: String,
}

#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) id: NodeId,
    transport: Arc<dyn Transport>,
    /// A cluster node's own blocks cross no network. An embedded store counts every node's.
    pub(crate) is_self: bool,
    outage: watch::Sender<Option<Outage>>,
    state: Mutex<State>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) record: NodeRecord,
    /// What this coordinator has placed on the node.
    pub(crate) data_bytes: u64,
    pub(crate) total_bytes: u64,
    pub(crate) answered: Option<Instant>,
    /// Counted, so that one is noticed even after its end.
    pub(crate) outages: u64,
    slow_until: Option<Instant>,
}

impl Peer {
    pub(crate) fn new(record: NodeRecord, transport: Arc<dyn Transport>, is_self: bool) -> Self {
        Self {
            id: NodeId(record.id),
            transport,
            is_self,
            outage: watch::Sender::new(None),
            state: Mutex::new(State {
                record,
                data_bytes: 0,
                total_bytes: 0,
                answered: None,
                outages: 0,
                slow_until: None,
            }),
        }
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn outage(&self) -> Option<Outage> {
        self.outage.borrow().clone()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.outage.borrow().is_none()
    }

    pub(crate) fn is_slow(&self) -> bool {
        self.state().slow_until.is_some_and(|until| Instant::now() < until)
    }

    pub(crate) fn set_slow(&self, slow: bool) {
        self.state().slow_until = slow.then(|| Instant::now() + SLOW_FOR);
    }

    /// Fails at once if the node is down, and as soon as it is found to be.
    pub(crate) async fn call(&self, call: Call, traffic: &Traffic) -> Result<Reply, Fault> {
        let mut outage = self.outage.subscribe();
        let down = async {
            let found =
                outage.wait_for(Option::is_some).await.ok().and_then(|outage| outage.clone());
            found.map_or_else(String::new, |outage| outage.cause)
        };
        tokio::select! {
            biased;
            cause = down => Err(self.blame(FaultKind::Down.because(cause))),
            reply = self.exchange(call, CALL_DEADLINE, traffic) => reply,
        }
    }

    /// For the short requests that even a node thought to be down is sent.
    pub(crate) async fn knock(&self, call: Call) -> Result<Reply, Fault> {
        self.exchange(call, PING_DEADLINE, &Traffic::default()).await
    }

    /// Finds out whether the node is up.
    pub(crate) async fn probe(&self) -> bool {
        let asked = Instant::now();
        match self.knock(Call::Ping(())).await {
            Ok(_) => {
                if self.outage.send_if_modified(|outage| outage.take().is_some()) {
                    tracing::info!(node = self.id.0, "node is up");
                }
            }
            // A ping can queue behind other replies on a full link.
            Err(_) if self.state().answered > Some(asked) => {}
            Err(_) if !self.is_up() => {}
            Err(_) => self.mark_down("it does not answer"),
        }
        self.is_up()
    }

    async fn exchange(
        &self,
        call: Call,
        deadline: Duration,
        traffic: &Traffic,
    ) -> Result<Reply, Fault> {
        let traffic = (!self.is_self).then_some(traffic);
        let request = Request { node: self.id.0, call: Some(call) };
        traffic.inspect(|traffic| traffic.add(request.encoded_len() as u64));
        let Ok(mut reply) = timeout(deadline, self.transport.send(request)).await else {
            return Err(self.blame(FaultKind::Failed.because(format!("no answer in {deadline:?}"))));
        };
        traffic.inspect(|traffic| traffic.add(reply.encoded_len() as u64));
        match reply.fault.take() {
            None => {
                self.state().answered = Some(Instant::now());
                Ok(reply)
            }
            Some(fault) => {
                if fault.kind() == FaultKind::Down {
                    self.mark_down(&fault.message);
                }
                Err(self.blame(fault))
            }
        }
    }

    fn mark_down(&self, cause: &str) {
        if self.is_up() {
            self.state().outages += 1;
        }
        self.outage.send_modify(|outage| {
            let since = outage.as_ref().map(|outage| outage.since).unwrap_or_else(|| {
                tracing::warn!(node = self.id.0, "node is down: {cause}");
                Instant::now()
            });
            *outage = Some(Outage { since, cause: cause.into() });
        });
    }

    fn blame(&self, fault: Fault) -> Fault {
        fault.kind().because(format!("node {}: {fault}", self.id))
    }
}

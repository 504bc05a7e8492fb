//! Finding out whether a node is slow, by timing the same reply from it and from another.

use std::sync::Arc;
use std::time::Duration;

use facstore_codec::NodeId;
use tokio::time::{Instant, sleep, timeout};

use super::gauge::{NOTICEABLE_SECONDS, Verdict};
use crate::peer::Peer;
use crate::wire::{Call, MAX_PROBE_BYTES};
use crate::{Store, Traffic, Workload};

const TICK: Duration = Duration::from_millis(100);
const LEAST_PROBE_BYTES: u64 = 4 << 10;
const PROBE_DEADLINE: Duration = Duration::from_secs(3);
/// A node is slow if it takes this many times longer, in each of this many tries.
const SLOW: f64 = 3.0;
const TRIES: usize = 3;
const STILL_SLOW: f64 = 2.0;
/// More, since a burst of this coordinator's own work can hide a slow node for a few.
const TRIES_TO_CLEAR: usize = 10;
const FORGETTING: f64 = 1.1;
/// Blocks are moved only for more, since that costs more.
const SLOW_ENOUGH_TO_MOVE: f64 = 4.0;
/// Probes take at most a twentieth of a node's time.
const PAUSE_TIMES: f64 = 20.0;
const PAUSE_IF_SLOW: Duration = Duration::from_secs(1);
const PAUSE_IF_CLEARED: Duration = Duration::from_secs(5);

/// A probe's seconds. A suspect is judged by the lesser, and the node it is held against by the greater.
struct Timing {
    taken: f64,
    /// Less the share that went to this coordinator's other requests to the node.
    alone: f64,
}

impl Store {
    /// Runs until it is dropped. It sends nothing while nothing is read.
    pub(crate) async fn watch_speeds(&self) {
        let gauges = &self.roster.observed.gauges;
        for turn in (0..=usize::MAX).take_while(|_| !self.is_embedded()) {
            sleep(TICK).await;
            let peers = self.remote_peers();
            let nodes: Vec<_> = peers.iter().map(|peer| (peer.id, peer.is_slow())).collect();
            let doubted = gauges.doubted(&nodes);
            let is_usual =
                |peer: &&Arc<Peer>| !doubted.contains(&peer.id) && !gauges.is_slow(peer.id);
            let usual: Vec<_> = peers.iter().filter(is_usual).collect();
            let suspect = peers.iter().find(|peer| doubted.first() == Some(&peer.id));
            if let Some((suspect, usual)) = suspect.zip(usual.get(turn % usual.len().max(1))) {
                self.judge(suspect, usual).await;
            }
        }
    }

    fn remote_peers(&self) -> Vec<Arc<Peer>> {
        let mut peers = self.roster.all();
        peers.retain(|peer| !self.is_embedded() && !peer.is_self && peer.is_up());
        peers
    }

    async fn judge(&self, suspect: &Peer, usual: &Peer) {
        let (gauges, began) = (&self.roster.observed.gauges, Instant::now());
        let (earlier, replies) =
            gauges.lock().get(&suspect.id).map_or((None, 0), |g| (g.verdict, g.largest_reply()));
        // Larger than the replies, since a shaped link lets a burst through after a pause.
        let bytes = (4 * replies).clamp(LEAST_PROBE_BYTES, MAX_PROBE_BYTES);
        let mut verdict =
            earlier.unwrap_or(Verdict { bytes, seconds: 0.0, usual_seconds: f64::MAX });
        let (mut is_slow, mut tries) = (earlier.is_some(), 0);
        let in_a_row = if is_slow { TRIES_TO_CLEAR } else { TRIES };
        while tries == 0 || (is_slow != earlier.is_some() && tries < in_a_row) {
            let [own, other] = [suspect, usual].map(|peer| self.time_reply(peer, verdict.bytes));
            let (own, other) = tokio::join!(own, other);
            is_slow = weigh(&mut verdict, earlier.is_some(), own.alone, other.taken);
            tries += 1;
        }
        if is_slow != earlier.is_some() {
            let times = (verdict.seconds / verdict.usual_seconds).round();
            tracing::info!(
                node = suspect.id.0,
                times,
                "node is {}",
                if is_slow { "slow" } else { "quick again" }
            );
        }
        let pause = if is_slow { PAUSE_IF_SLOW } else { PAUSE_IF_CLEARED };
        let spent = began.elapsed().div_f64(tries as f64);
        let mut gauges = gauges.lock();
        let gauge = gauges.entry(suspect.id).or_default();
        (gauge.verdict, gauge.is_of_interest) = (is_slow.then_some(verdict), false);
        gauge.next_probe = Some(Instant::now() + pause.max(spent.mul_f64(PAUSE_TIMES)));
    }

    async fn time_reply(&self, peer: &Peer, bytes: u64) -> Timing {
        let counts = || {
            let gauges = self.roster.observed.gauges.lock();
            gauges.get(&peer.id).map_or((0, 0), |gauge| (gauge.asked_bytes, gauge.awaited_bytes))
        };
        let ((asked, awaited), began, traffic) = (counts(), Instant::now(), Traffic::default());
        let answer = timeout(PROBE_DEADLINE, peer.call(Call::Probe(bytes), &traffic)).await;
        let taken = if let Ok(Ok(_)) = answer { began.elapsed() } else { PROBE_DEADLINE };
        let beside = awaited + counts().0 - asked;
        let taken = taken.as_secs_f64().max(1e-6);
        Timing { taken, alone: taken * bytes as f64 / (bytes + beside) as f64 }
    }

    /// Each slow node's slowness, measured afresh: one that holds nothing hot gives no samples.
    /// Of this process's own node, only the others can tell.
    pub(crate) async fn find_slow_nodes(&self, seen: &Workload) -> Vec<(NodeId, f64)> {
        let mut timed = Vec::new();
        for peer in self.remote_peers() {
            timed.push((self.time_reply(&peer, MAX_PROBE_BYTES).await, peer));
        }
        timed.sort_by(|a, b| a.0.taken.total_cmp(&b.0.taken));
        let usual =
            timed.get(timed.len().saturating_sub(1) / 2).map_or(0.0, |middle| middle.0.taken);
        let is_slow = |seconds| is_slower(seconds, usual, SLOW_ENOUGH_TO_MOVE);
        let own = self.own_node().and_then(|own| Some((own, seen.nodes.get(&own)?.slowness)));
        let mut slow = Vec::from_iter(own.filter(|(_, times)| *times > SLOW_ENOUGH_TO_MOVE));
        for (Timing { alone: mut seconds, .. }, peer) in timed {
            for _ in 0..TRIES {
                if is_slow(seconds) {
                    seconds = seconds.min(self.time_reply(&peer, MAX_PROBE_BYTES).await.alone);
                }
            }
            slow.extend(is_slow(seconds).then_some((peer.id, seconds / usual)));
        }
        slow
    }
}

/// Takes in two probes made side by side, and says whether the suspect looks slow. A delay that
/// both suffer is this end's. Blaming the suspect would set off rebuilds that keep the link full.
fn weigh(verdict: &mut Verdict, was_slow: bool, own: f64, other: f64) -> bool {
    // One lucky time of another node must not keep this one slow for good.
    verdict.usual_seconds = other.min(verdict.usual_seconds * FORGETTING);
    let seconds = verdict.usual_seconds + (own - other).max(0.0);
    // Nor must one unlucky time make this one look cheap to read.
    verdict.seconds = seconds.max(verdict.seconds / FORGETTING);
    if was_slow {
        is_slower(seconds, verdict.usual_seconds, STILL_SLOW)
    } else {
        is_slower(own, other, SLOW)
    }
}

fn is_slower(seconds: f64, usual: f64, times: f64) -> bool {
    seconds > times * usual && seconds > usual + NOTICEABLE_SECONDS
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONCE_SLOW: Verdict = Verdict { bytes: 1, seconds: 0.04, usual_seconds: 0.004 };

    #[test]
    fn a_queue_at_this_end_is_not_held_against_a_node() {
        for was_slow in [false, true] {
            let mut verdict = ONCE_SLOW;
            assert!((0..TRIES_TO_CLEAR).all(|_| !weigh(&mut verdict, was_slow, 0.055, 0.054)));
        }
    }

    #[test]
    fn a_queue_at_this_end_does_not_clear_a_slow_node() {
        let mut verdict = ONCE_SLOW;
        assert!(weigh(&mut verdict, true, 0.09, 0.054));
        assert!(weigh(&mut verdict, true, 0.06, 0.05));
        assert!(verdict.seconds > 7.0 * verdict.usual_seconds);
    }
}

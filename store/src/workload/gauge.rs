//! How each node has answered this coordinator lately.
//!
//! A node reports its own time, so a wait at its disk shows plainly. The rest of a reply's time
//! may be the fault of either end, so that only raises a doubt, which a probe settles.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use facstore_codec::NodeId;
use facstore_placement::Price;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::wire::NodeReport;

const SAMPLES: usize = 64;
/// For reports.
const REMEMBERED: Duration = Duration::from_secs(600);
/// A node that is passed by gives no samples. It is tried again after so many times its wait, or this long.
const FRESH_TIMES: f64 = 100.0;
const FRESH: Duration = Duration::from_secs(10);
/// So many replies in a row must be slow.
const RUN: usize = 3;
/// A disk that reads 100 MB a second is not waiting.
const DISK_SECONDS_PER_BYTE: f64 = 1e-8;
const DOUBTFUL_PACE: f64 = 2.0;
/// Shorter times are as likely the scheduler's doing.
pub(super) const NOTICEABLE_SECONDS: f64 = 0.004;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) at: Instant,
    pub(crate) served: Duration,
    pub(crate) travelled: Duration,
    pub(crate) bytes: u64,
    /// Of a read. A task's time on its node says nothing of the node.
    pub(crate) on_disk: Option<Duration>,
}

/// What probes of one size took, on a slow node and at best on a usual one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    pub(super) bytes: u64,
    pub(super) seconds: f64,
    pub(super) usual_seconds: f64,
}

#[derive(Debug, Default)]
pub(super) struct Gauge {
    /// The newest first.
    samples: VecDeque<Sample>,
    /// Of reads as they are asked for, and of tasks' answers as they come.
    pub(super) asked_bytes: u64,
    pub(super) awaited_bytes: u64,
    /// Set while the node counts as slow.
    pub(super) verdict: Option<Verdict>,
    /// Whether a read has had to do with the node since it was probed.
    pub(super) is_of_interest: bool,
    pub(super) next_probe: Option<Instant>,
}

#[derive(Debug, Default)]
pub(crate) struct Gauges(Mutex<BTreeMap<NodeId, Gauge>>);

pub(crate) struct Awaited<'a>(&'a Gauges, NodeId, u64);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.lock().entry(self.1).or_default().awaited_bytes -= self.2;
    }
}

impl Gauge {
    pub(super) fn slowness(&self) -> f64 {
        self.verdict.map_or(1.0, |verdict| verdict.seconds / verdict.usual_seconds)
    }

    /// The seconds that a read can expect to wait on the node.
    pub(super) fn wait(&self) -> f64 {
        let (mut least, mut apart, mut began) = (f64::INFINITY, 0, None);
        let reads = || self.samples.iter().filter_map(|sample| Some((sample, sample.on_disk?)));
        for (read, on_disk) in reads() {
            least = least.min(on_disk.as_secs_f64() - read.bytes as f64 * DISK_SECONDS_PER_BYTE);
            // One stall of the machine delays all the reads that are under way, so they count once.
            if began.is_none_or(|began| read.at <= began) {
                (apart, began) = (apart + 1, read.at.checked_sub(read.served));
            }
            if apart == RUN {
                let age = reads().next().map_or(FRESH, |(newest, _)| newest.at.elapsed());
                let is_fresh = age < FRESH && age.as_secs_f64() < FRESH_TIMES * least;
                return if is_fresh { least } else { 0.0 };
            }
        }
        0.0
    }

    fn run(&self) -> impl Iterator<Item = &Sample> {
        self.samples.iter().take(RUN)
    }

    /// The time on the way of the best of the last replies, for its size.
    fn pace(&self) -> Option<f64> {
        let pace = |s: &Sample| s.travelled.as_secs_f64() / Price::USUAL.seconds(s.bytes);
        self.run().map(pace).reduce(f64::min)
    }

    pub(super) fn largest_reply(&self) -> u64 {
        self.run().map(|sample| sample.bytes).max().unwrap_or(0)
    }
}

impl Gauges {
    pub(super) fn lock(&self) -> MutexGuard<'_, BTreeMap<NodeId, Gauge>> {
        self.0.lock()
    }

    pub(crate) fn record(&self, node: NodeId, sample: Sample) {
        let mut gauges = self.lock();
        let gauge = gauges.entry(node).or_default();
        gauge.samples.truncate(SAMPLES - 1);
        gauge.samples.push_front(sample);
        gauge.asked_bytes += if sample.on_disk.is_some() { 0 } else { sample.bytes };
        gauge.is_of_interest = true;
    }

    pub(crate) fn awaiting(&self, node: NodeId, bytes: u64) -> Awaited<'_> {
        let mut gauges = self.lock();
        let gauge = gauges.entry(node).or_default();
        gauge.asked_bytes += bytes;
        gauge.awaited_bytes += bytes;
        Awaited(self, node, bytes)
    }

    pub(crate) fn is_slow(&self, node: NodeId) -> bool {
        self.lock().get(&node).is_some_and(|gauge| gauge.verdict.is_some())
    }

    /// The node's slowness and its wait.
    pub(super) fn consult(&self, node: NodeId) -> (f64, f64) {
        self.lock().get_mut(&node).map_or((1.0, 0.0), |gauge| {
            gauge.is_of_interest = true;
            (gauge.slowness(), gauge.wait())
        })
    }

    /// Of `nodes`, those that are due a probe.
    pub(super) fn doubted(&self, nodes: &[(NodeId, bool)]) -> Vec<NodeId> {
        let gauges = self.lock();
        let mut paces: Vec<f64> =
            nodes.iter().filter_map(|(id, _)| gauges.get(id)?.pace()).collect();
        paces.sort_by(f64::total_cmp);
        // One node alone has nothing to be compared with but a probe.
        let usual = if paces.len() < 2 { 0.0 } else { paces[(paces.len() - 1) / 2] };
        let is_doubted = |&&(node, was_late): &&(NodeId, bool)| {
            let Some(gauge) = gauges.get(&node).filter(|gauge| gauge.is_of_interest) else {
                return false;
            };
            let noticeable = gauge.run().filter(|s| s.travelled.as_secs_f64() > NOTICEABLE_SECONDS);
            let looks_slow =
                noticeable.count() == RUN && gauge.pace() > Some(DOUBTFUL_PACE * usual);
            (looks_slow || was_late || gauge.verdict.is_some())
                && gauge.next_probe.is_none_or(|due| due <= Instant::now())
        };
        nodes.iter().filter(is_doubted).map(|(node, _)| *node).collect()
    }

    pub(super) fn report(&self) -> Vec<NodeReport> {
        let describe = |(node, gauge): (&NodeId, &Gauge)| {
            let recent = || gauge.samples.iter().filter(|sample| sample.at.elapsed() < REMEMBERED);
            NodeReport {
                node: node.0,
                replies: recent().count() as u32,
                total_seconds: recent().map(|s| (s.served + s.travelled).as_secs_f64()).sum(),
                slowness: gauge.slowness(),
            }
        };
        self.lock().iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_reads_that_wait_at_the_disk_one_after_another_are_a_sign_of_a_slow_one() {
        let (none, served) = (Duration::ZERO, Duration::from_secs(1));
        for (apart, on_disk, wait) in
            [(none, served, 0.0), (served, none, 0.0), (served, served, 1.0)]
        {
            let (gauges, now) = (Gauges::default(), Instant::now());
            for earlier in (0..5).rev() {
                let (at, on_disk) = (now - apart * earlier, Some(on_disk));
                gauges.record(NodeId(0), Sample { at, served, travelled: none, bytes: 0, on_disk });
            }
            assert_eq!(gauges.consult(NodeId(0)).1, wait);
        }
    }
}

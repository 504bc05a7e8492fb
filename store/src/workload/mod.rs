//! What is being read and how the nodes respond, and the choices that follow from that.

mod gauge;
mod probe;
mod reads;
mod related;
mod window;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use facstore_codec::{BlockId, NodeId};
use futures::future::join_all;

pub(crate) use gauge::{Gauges, Sample};
pub(crate) use reads::{ReadPlans, Want};
pub(crate) use related::Related;
pub use window::Reading;
use window::Window;

use crate::wire::{Call, WorkloadReport};
use crate::{Store, Traffic};

/// Reads of blocks that are gathered from all coordinators together.
const MAX_MERGED_READS: usize = 1_000_000;
const REPORT_WAIT: std::time::Duration = std::time::Duration::from_secs(10);

/// What one process has seen. It is kept in memory only.
#[derive(Debug, Default)]
pub(crate) struct Observed {
    window: Window,
    pub(crate) gauges: Gauges,
}

impl Observed {
    pub(crate) fn report(&self, most_reads: usize) -> WorkloadReport {
        WorkloadReport { sets: self.window.report(most_reads), nodes: self.gauges.report() }
    }
}

/// What all coordinators have seen lately.
#[derive(Debug, Default)]
pub struct Workload {
    /// The most frequent first.
    pub sets: Vec<ReadSet>,
    pub nodes: BTreeMap<NodeId, Responses>,
}

/// Blocks that one get or one scan read, with the bytes of each.
#[derive(Debug)]
pub struct ReadSet {
    pub times: u32,
    pub reads: Vec<(BlockId, u64)>,
}

/// A node's latest replies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Responses {
    pub count: u64,
    pub total_seconds: f64,
    /// The most that any coordinator finds, or 0 if none has dealt with the node.
    pub slowness: f64,
}

impl Store {
    /// Joins the window when it is dropped.
    pub fn begin_reading(&self) -> Reading {
        Reading::new(self.roster.observed.clone())
    }

    /// Leaves out coordinators that do not answer.
    pub async fn workload(&self) -> Workload {
        // Without the catalog, those that are known will do.
        let _ = self.read_roll().await;
        let mut others = self.roster.coordinators();
        others.retain(|peer| !self.is_embedded() && !peer.is_self && peer.is_up());
        let share = MAX_MERGED_READS / (others.len() + 1);
        let ask = async |peer: &Arc<crate::peer::Peer>| {
            let traffic = Traffic::default();
            let asked = peer.call(Call::Workload(share as u64), &traffic);
            tokio::time::timeout(REPORT_WAIT, asked).await.ok()?.ok()?.workload
        };
        let reports = join_all(others.iter().map(ask)).await.into_iter().flatten();

        let (mut workload, mut times) = (Workload::default(), HashMap::<_, u32>::new());
        for report in reports.chain([self.roster.observed.report(share)]) {
            for set in &report.sets {
                let so_far = times.entry(window::reads_of(set)).or_default();
                *so_far = so_far.saturating_add(set.times.min(window::MAX_REQUESTS as u32));
            }
            for node in report.nodes {
                let merged = workload.nodes.entry(NodeId(node.node)).or_default();
                merged.count += u64::from(node.replies);
                merged.total_seconds += node.total_seconds;
                merged.slowness = merged.slowness.max(node.slowness);
            }
        }
        workload.sets = times.into_iter().map(|(reads, times)| ReadSet { times, reads }).collect();
        workload.sets.sort_by(|a, b| (b.times, &a.reads).cmp(&(a.times, &b.reads)));
        workload
    }
}

//! What a scan did, for EXPLAIN ANALYZE and `system.queries`.

mod trace;

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::physical_plan::metrics::{
    ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use facstore_codec::ObjectId;
use facstore_store::Traffic;

pub(crate) use trace::Tracer;
pub use trace::{Fate, RowGroupTrace, ScanTrace};

use crate::column::Column;

/// Random, so that it means one statement in the logs of all nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct QueryId(pub(crate) u64);

impl fmt::Display for QueryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// Stored bytes that the scan covered after pruning.
    BytesScanned,
    /// Bytes of requests and replies between nodes.
    BytesMoved,
    /// Never read, thanks to statistics, a Bloom filter or the page index.
    ChunksPruned,
    /// Filtered on their node.
    ChunksFiltered,
    ChunksProjectedRemotely,
    /// Sent compressed to the coordinator, or to the node that aggregates their row group.
    ChunksFetched,
    /// Reduced to groups on a node.
    ChunksAggregated,
    /// Chunks that were found decoded in a cache.
    CacheHits,
    /// The parts of a distributed query that nodes ran.
    StageTasks,
    /// Tasks that the coordinator did itself because their node failed or was slow.
    TasksTakenOver,
    /// The parts in which a join or a grouping ran without a shuffle.
    Slices,
}

impl Counter {
    pub(crate) const ALL: [(Self, &str); 11] = [
        (Self::BytesScanned, "bytes_scanned"),
        (Self::BytesMoved, "bytes_moved"),
        (Self::ChunksPruned, "chunks_pruned"),
        (Self::ChunksFiltered, "chunks_filtered"),
        (Self::ChunksProjectedRemotely, "chunks_projected_remotely"),
        (Self::ChunksFetched, "chunks_fetched"),
        (Self::TasksTakenOver, "tasks_taken_over"),
        (Self::ChunksAggregated, "chunks_aggregated"),
        (Self::CacheHits, "cache_hits"),
        (Self::StageTasks, "stage_tasks"),
        (Self::Slices, "slices"),
    ];
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    counts: [AtomicU64; Counter::ALL.len()],
    pub(crate) traffic: Traffic,
    /// The same on every node, for their logs.
    pub(crate) query: OnceLock<QueryId>,
    pub(crate) tracer: OnceLock<Tracer>,
}

impl Counters {
    /// The sums over some scans.
    pub(crate) fn metrics(all: &[&Self]) -> MetricsSet {
        let metrics = ExecutionPlanMetricsSet::new();
        for (counter, name) in
            Counter::ALL.into_iter().filter(|c| !matches!(c.0, Counter::StageTasks))
        {
            let metric =
                MetricBuilder::new(&metrics).with_type(MetricType::Summary).global_counter(name);
            metric.add(all.iter().map(|counters| counters.get(counter) as usize).sum());
        }
        metrics.clone_inner()
    }

    /// Counts a column's chunks in one row group.
    pub(crate) fn note(&self, object: ObjectId, column: &Column, fate: Fate) {
        let chunks = column.leaves.len() as u64;
        match fate {
            Fate::Unseen => {}
            Fate::Pruned => self.add(Counter::ChunksPruned, chunks),
            Fate::Cached => self.add(Counter::CacheHits, 1),
            Fate::Filtered => self.add(Counter::ChunksFiltered, chunks),
            Fate::Projected => self.add(Counter::ChunksProjectedRemotely, chunks),
            Fate::Aggregated => self.add(Counter::ChunksAggregated, chunks),
            Fate::Fetched => self.add(Counter::ChunksFetched, chunks),
        }
        self.tracer.get().inspect(|tracer| tracer.note(object, column, fate));
    }

    pub(crate) fn query(&self) -> QueryId {
        self.query.get().copied().unwrap_or_default()
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        match counter {
            Counter::BytesMoved => self.traffic.add(amount),
            _ => drop(self.counts[counter as usize].fetch_add(amount, Ordering::Relaxed)),
        }
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        match counter {
            Counter::BytesMoved => self.traffic.bytes(),
            _ => self.counts[counter as usize].load(Ordering::Relaxed),
        }
    }
}

//! One partition of a scan: its row groups, worked on ahead and given out in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use facstore_store::StoreError;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::pace::paced;
use super::prefetch::HeadStart;
use super::row_group::RowGroupScan;
use super::substitute::substitute;
use super::{RowGroup, Scan, ScanExec};
use crate::aggregate::Aggregate;
use crate::file::Origin;
use crate::joined;

/// Row groups in progress over all partitions, fewer if they would hold more than the bytes.
const LOOK_AHEAD: usize = 16;
const LOOK_AHEAD_BYTES: u64 = 256 << 20;
/// In one process there is only the disk to wait for.
const EMBEDDED_LOOK_AHEAD: usize = 4;
/// A cloud store fills a link only with many requests at once.
const CLOUD_LOOK_AHEAD: usize = 256;
const CLOUD_LOOK_AHEAD_BYTES: u64 = 4 << 30;

/// The partial aggregate that a scan applies to its rows.
#[derive(Clone, Debug)]
pub(crate) struct Grouping {
    pub(crate) aggregate: Arc<Aggregate>,
    pub(crate) expected_groups: usize,
    /// Cleared once a row group has given nearly as many groups as it had rows.
    pub(super) reduces: Arc<AtomicBool>,
}

impl Grouping {
    /// Rows for each group, below which a grouping is not worth sending to a node.
    pub(crate) const LEAST_REDUCTION: usize = 8;

    pub(crate) fn new(aggregate: Aggregate, expected_groups: usize) -> Self {
        Self { aggregate: Arc::new(aggregate), expected_groups, reduces: Arc::new(true.into()) }
    }
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

#[derive(Clone)]
pub(super) struct Output {
    scan: Arc<Scan>,
    waiting: Arc<Mutex<VecDeque<RowGroup>>>,
    look_ahead: usize,
    starts_slowly: bool,
    head_start: HeadStart,
    memory: Arc<MemoryReservation>,
    context: Arc<TaskContext>,
}

impl Output {
    pub(super) fn new<'a>(
        exec: &ScanExec,
        row_groups: impl Iterator<Item = &'a RowGroup>,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Self {
        let waiting: VecDeque<RowGroup> = row_groups.copied().collect();
        let shared = &exec.scan.shared;
        let largest = waiting.iter().map(|group| group.stored_bytes).max().unwrap_or(0);
        let memory = shared.limits.memory_bytes as u64;
        let (wanted, room) = match shared.store.is_embedded() {
            _ if exec.scan.is_in_cloud() => {
                (CLOUD_LOOK_AHEAD, CLOUD_LOOK_AHEAD_BYTES.min(memory / 8))
            }
            true => (EMBEDDED_LOOK_AHEAD, LOOK_AHEAD_BYTES.min(memory / 16)),
            false => (LOOK_AHEAD, LOOK_AHEAD_BYTES.min(memory / 16)),
        };
        let wanted = wanted.max(*crate::backlog::CORES);
        let affordable = (room / largest.max(1)) as usize / exec.partitions();
        let consumer = MemoryConsumer::new(format!("FacScanExec[{partition}]"));
        Self {
            scan: exec.scan.clone(),
            waiting: Arc::new(waiting.into()),
            look_ahead: wanted.div_ceil(exec.partitions()).max(2).min(affordable).max(1),
            starts_slowly: exec.starts_slowly,
            head_start: HeadStart::default(),
            memory: Arc::new(consumer.register(context.memory_pool())),
            context,
        }
    }

    pub(super) fn into_stream(self, metrics: BaselineMetrics) -> SendableRecordBatchStream {
        let (schema, limit) = (self.scan.output_schema(), self.scan.request.limit);
        let mut head_start = self.scan.reads_ahead().then(|| {
            let waiting = self.waiting.lock();
            let first = waiting.iter().take(self.look_ahead).copied().collect();
            SpawnedTask::spawn(self.head_start.clone().run(
                self.scan.clone(),
                first,
                self.memory.clone(),
            ))
        });
        let batches = match self.scan.grouping.clone() {
            None => self.batches(None),
            Some(grouping) => {
                let on_nodes = self.clone().batches(Some(grouping.clone()));
                // What is left once the grouping has been found not to reduce.
                let here = stream::once(async move {
                    let (schema, context) = (self.scan.row_schema.clone(), self.context.clone());
                    let rows = Self { starts_slowly: false, ..self }.batches(None);
                    grouping
                        .aggregate
                        .of_stream(Box::pin(RecordBatchStreamAdapter::new(schema, rows)), context)
                });
                on_nodes.chain(here.try_flatten()).boxed()
            }
        };
        let mut wanted = limit.unwrap_or(usize::MAX);
        let mut batches = Some(batches);
        let limited = stream::poll_fn(move |waker| {
            head_start.take();
            // Dropping them stops the row groups that were started ahead.
            batches.take_if(|_| wanted == 0);
            let Some(batches) = &mut batches else { return Poll::Ready(None) };
            let _timer = metrics.elapsed_compute().timer();
            metrics.record_poll(batches.poll_next_unpin(waker).map_ok(|batch| {
                let rows = batch.num_rows().min(wanted);
                wanted -= rows;
                batch.slice(0, rows)
            }))
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, limited))
    }

    /// The waiting row groups' rows, or their groups for as long as `grouping` reduces.
    fn batches(self, grouping: Option<Grouping>) -> Batches {
        let (waiting, reduces) = (self.waiting.clone(), grouping.clone().map(|g| g.reduces));
        let next = move || {
            let goes_on = reduces.as_ref().is_none_or(|reduces| reduces.load(Ordering::Relaxed));
            goes_on.then(|| waiting.lock().pop_front())?
        };
        let (look_ahead, alone) = (self.look_ahead, usize::from(self.starts_slowly));
        let is_in_cloud = self.scan.is_in_cloud();
        let work = move |group: RowGroup| self.clone().run(group, grouping.clone());
        let start = |work| joined(SpawnedTask::spawn(work));
        let first = std::iter::from_fn(next.clone()).take(alone).map(work.clone());
        let (first, others) = (stream::iter(first).then(start), std::iter::from_fn(next).map(work));
        let others = match is_in_cloud {
            true => paced(others, look_ahead).fuse().boxed(),
            false => stream::iter(others).map(start).buffered(look_ahead).boxed(),
        };
        first.chain(others).try_flatten().boxed()
    }

    async fn run(self, group: RowGroup, grouping: Option<Grouping>) -> Result<Batches> {
        let file = &self.scan.files().await?[group.file];
        let work = RowGroupScan::new(&self.scan, file, group, self.memory.new_empty())?;
        let read_ahead = self.head_start.take(group).await;
        work.loader.loaded().extend(read_ahead);
        let outcome = match &grouping {
            Some(grouping) => work.groups(grouping, self.context.clone()).await,
            None => {
                work.rows().await.map(|rows| rows.into_stream(self.scan.row_schema.clone()).boxed())
            }
        };
        let (Err(error), Origin::Nodes(object)) = (&outcome, &file.origin) else { return outcome };
        let lineage = self.scan.request.lineage.as_deref().filter(|_| object.record.is_extent());
        let Some((lineage, cause)) = lineage.zip(storage_error(error)) else { return outcome };
        self.scan.shared.store.note_lost(&object.record, cause);
        let rows = substitute((&self.scan, lineage), file, group.number).await?;
        Ok(match grouping {
            Some(grouping) => grouping.aggregate.of_stream(rows, self.context.clone())?.boxed(),
            None => rows.boxed(),
        })
    }
}

fn storage_error(error: &DataFusionError) -> Option<&StoreError> {
    let DataFusionError::External(cause) = error.find_root() else { return None };
    cause.downcast_ref()
}

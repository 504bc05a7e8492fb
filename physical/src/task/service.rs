//! A node's side of a scan: the tasks that peers send.

use std::time::{Duration, Instant};

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Goal, Task, wire};
use crate::backlog::CORES;
use crate::column::{ColumnId, Source};
use crate::context::Shared;
use crate::counters::Counters;
use crate::load::Loader;

/// More than one, since a task may be waiting for its disk or a peer.
const TASKS_PER_CORE: usize = 3;
/// Bounds the uncached chunks that wait between a row group's filter and projection tasks.
const WAITING_BYTES: u64 = 64 << 20;
const WAITING_TIME: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Tasks {
    slots: Semaphore,
    waiting: Cache<(u64, ColumnId), (Source, u32)>,
}

impl Tasks {
    pub(crate) fn new(shared: &Shared) -> Self {
        let waiting = Cache::builder()
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .max_capacity(WAITING_BYTES.min(shared.limits.memory_bytes as u64 / 16))
            .weigher(|_, (_, bytes): &(Source, u32)| *bytes)
            .time_to_live(WAITING_TIME);
        Self { slots: Semaphore::new(*CORES * TASKS_PER_CORE), waiting: waiting.build() }
    }

    pub(crate) async fn answer(&self, shared: &Shared, task: Bytes) -> Result<Bytes> {
        let (task, counters) = (Task::decode(task)?, Counters::default());
        let stored = task.stored_bytes();
        if task
            .terms
            .is_some_and(|terms| terms.is_too_busy(shared.backlog.bytes_per_core(), stored))
        {
            return wire::encode_outcome(None, &task, &counters);
        }
        let _taken = shared.backlog.take_on(stored);
        let _slot = self.slots.acquire().await;
        let site = shared.store.own_node();
        // What waits for a projection that never comes holds memory that this task may need.
        self.waiting.run_pending_tasks();
        let waited =
            |id: &ColumnId| Some((*id, (self.waiting.remove(&(task.visit, *id))?.0, site)));
        let loader = Loader {
            shared,
            id: task.object,
            origin: None,
            uses_cache: task.uses_cache,
            counters: &counters,
            memory: MemoryConsumer::new("task").register(shared.task_context.memory_pool()),
            loaded: Mutex::new(task.columns.keys().filter_map(waited).collect()),
        };
        let (started, query) = (Instant::now(), task.query);
        let outcome = task
            .run(&loader, site)
            .await
            .inspect_err(|error| tracing::debug!(%query, "task failed: {error}"))?;
        tracing::debug!(%query, stored_bytes = stored, duration = ?started.elapsed(), "task ran");
        if matches!(task.goal, Goal::Bitmaps) {
            for (id, (source, _)) in
                loader.loaded().iter().filter(|(id, _)| task.outputs.contains(id))
            {
                let bytes = source.reserved_bytes().try_into().unwrap_or(u32::MAX);
                if bytes > 0 {
                    self.waiting.insert((task.visit, *id), (source.clone(), bytes));
                }
            }
        }
        wire::encode_outcome(outcome, &task, &counters)
    }
}

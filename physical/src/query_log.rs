//! The recent statements of this coordinator.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use crate::scan::{Counter, Counters};

const KEPT_QUERIES: usize = 1000;
const KEPT_TEXT_BYTES: usize = 16 << 10;

#[derive(Debug, Default)]
pub(crate) struct QueryLog(Mutex<(u64, VecDeque<Arc<Query>>)>);

#[derive(Debug)]
pub(crate) struct Query {
    pub(crate) id: u64,
    pub(crate) sql: String,
    pub(crate) started_at: SystemTime,
    started: Instant,
    scans: Mutex<Vec<Arc<Counters>>>,
    pub(crate) end: OnceLock<(Duration, End)>,
}

#[derive(Debug)]
pub(crate) enum End {
    Finished {
        rows: u64,
    },
    Failed(String),
    /// The client went away first.
    Cancelled,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(KEPT_TEXT_BYTES)].to_owned()
}

impl QueryLog {
    pub(crate) fn begin(&self, sql: &str) -> Running {
        let (last_id, recent) = &mut *lock(&self.0);
        *last_id += 1;
        let query = Arc::new(Query { id: *last_id, sql: shortened(sql), ..Query::unlisted() });
        if recent.len() >= KEPT_QUERIES {
            // A query that is still running is not pushed out by quicker ones.
            let oldest_ended = recent.iter().position(|old| old.end.get().is_some());
            recent.remove(oldest_ended.unwrap_or(0));
        }
        recent.push_back(query.clone());
        Running(query)
    }

    pub(crate) fn recent(&self) -> Vec<Arc<Query>> {
        lock(&self.0).1.iter().cloned().collect()
    }
}

impl Query {
    /// For planning that runs nothing.
    pub(crate) fn unlisted() -> Self {
        Self {
            id: 0,
            sql: String::new(),
            started_at: SystemTime::now(),
            started: Instant::now(),
            scans: Mutex::default(),
            end: OnceLock::new(),
        }
    }

    pub(crate) fn new_scan(&self) -> Arc<Counters> {
        let counters = Arc::<Counters>::default();
        lock(&self.scans).push(counters.clone());
        counters
    }

    pub(crate) fn total(&self, counter: Counter) -> u64 {
        lock(&self.scans).iter().map(|scan| scan.get(counter)).sum()
    }

    pub(crate) fn duration(&self) -> Duration {
        self.end.get().map_or_else(|| self.started.elapsed(), |(duration, _)| *duration)
    }
}

/// Marks its query cancelled if it is dropped before the query ends.
pub(crate) struct Running(pub(crate) Arc<Query>);

impl Running {
    pub(crate) fn finish(&self, rows: u64) {
        self.end(End::Finished { rows });
    }

    pub(crate) fn fail(&self, error: &impl ToString) {
        self.end(End::Failed(shortened(&error.to_string())));
    }

    fn end(&self, end: End) {
        let query = &self.0;
        query.end.get_or_init(|| {
            let duration = query.started.elapsed();
            tracing::debug!(id = query.id, ?duration, ?end, "query ended");
            (duration, end)
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.end(End::Cancelled);
    }
}

//! The recent statements of this coordinator.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::watch;

use crate::copies::Uses;
use crate::scan::{Counter, Counters};

const KEPT_QUERIES: usize = 1000;
const KEPT_TEXT_BYTES: usize = 16 << 10;

#[derive(Debug, Default)]
pub(crate) struct QueryLog(Mutex<(u64, VecDeque<Arc<Query>>)>);

#[derive(Debug)]
pub(crate) struct Query {
    pub(crate) id: u64,
    pub(crate) sql: String,
    pub(crate) user: String,
    /// What a client names to cancel it.
    pub(crate) ticket: Option<u64>,
    pub(crate) started_at: SystemTime,
    started: Instant,
    scans: Mutex<Vec<Arc<Counters>>>,
    uses: Mutex<Uses>,
    is_cancelled: watch::Sender<bool>,
    pub(crate) end: OnceLock<(Duration, End)>,
}

#[derive(Debug)]
pub(crate) enum End {
    /// With the rows that it returned or changed.
    Finished {
        rows: u64,
    },
    Failed(String),
    /// On request, or because its client went away.
    Cancelled,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(KEPT_TEXT_BYTES)].to_owned()
}

impl QueryLog {
    pub(crate) fn add(&self, sql: &str, user: &str, ticket: Option<u64>) -> Arc<Query> {
        let (last_id, recent) = &mut *lock(&self.0);
        *last_id += 1;
        let query = Arc::new(Query {
            id: *last_id,
            sql: shortened(sql),
            user: user.into(),
            ticket,
            ..Query::unlisted()
        });
        if recent.len() >= KEPT_QUERIES {
            // A query that is still running is not pushed out by quicker ones.
            let oldest_ended = recent.iter().position(|old| old.end.get().is_some());
            oldest_ended.and_then(|at| recent.remove(at));
        }
        recent.push_back(query.clone());
        query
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
            user: String::new(),
            ticket: None,
            started_at: SystemTime::now(),
            started: Instant::now(),
            scans: Mutex::default(),
            uses: Mutex::default(),
            is_cancelled: watch::Sender::new(false),
            end: OnceLock::new(),
        }
    }

    pub(crate) fn new_scan(&self) -> Arc<Counters> {
        let counters = Arc::<Counters>::default();
        self.add_scan(counters.clone());
        counters
    }

    pub(crate) fn add_scan(&self, counters: Arc<Counters>) {
        lock(&self.scans).push(counters);
    }

    pub(crate) fn uses(&self) -> MutexGuard<'_, Uses> {
        lock(&self.uses)
    }

    /// For a plan that is given up before it has run.
    pub(crate) fn forget_scans(&self) {
        lock(&self.scans).clear();
    }

    pub(crate) fn total(&self, counter: Counter) -> u64 {
        lock(&self.scans).iter().map(|scan| scan.get(counter)).sum()
    }

    pub(crate) fn duration(&self) -> Duration {
        self.end.get().map_or_else(|| self.started.elapsed(), |(duration, _)| *duration)
    }

    pub(crate) fn cancel(&self) {
        self.is_cancelled.send_replace(true);
    }

    pub(crate) async fn cancelled(&self) {
        // The sender is part of `self`, so the channel cannot close.
        let _ = self.is_cancelled.subscribe().wait_for(|is| *is).await;
    }

    pub(crate) fn fail(&self, error: &impl ToString) {
        self.end(End::Failed(shortened(&error.to_string())));
    }

    /// Only the first call counts. The text is not logged, as it may hold private values.
    pub(crate) fn end(&self, end: End) {
        self.end.get_or_init(|| {
            let duration = self.started.elapsed();
            if self.id > 0 {
                tracing::debug!(
                    id = self.id,
                    user = self.user,
                    ?duration,
                    finished = matches!(end, End::Finished { .. }),
                    "statement ended"
                );
            }
            (duration, end)
        });
    }
}

//! The recent statements of this coordinator.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use crate::Caller;
use crate::counters::{Counter, Counters, QueryId, ScanTrace};
use crate::suggest::Uses;

const KEPT_QUERIES: usize = 1000;
const KEPT_TEXT_BYTES: usize = 16 << 10;

#[derive(Debug, Default)]
pub(crate) struct QueryLog {
    /// With the last number given out.
    recent: Mutex<(u64, VecDeque<Arc<Query>>)>,
    pub(crate) observer: OnceLock<Observer>,
}

/// Hears of each listed statement as it ends.
#[derive(Clone)]
pub(crate) struct Observer(pub(crate) Arc<dyn Fn(&QueryInfo) + Send + Sync>);

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}

/// A statement as of one moment.
#[derive(Clone, Debug)]
pub struct QueryInfo {
    /// Counts up on its coordinator.
    pub id: u64,
    pub query_id: String,
    pub user: String,
    pub sql: String,
    /// `running`, `finished`, `failed` or `cancelled`.
    pub state: &'static str,
    pub started_at: SystemTime,
    pub duration: Duration,
    pub rows: Option<u64>,
    pub error: Option<String>,
    /// The sums over its scans, always under the same names.
    pub figures: Vec<(&'static str, u64)>,
}

#[derive(Debug)]
pub(crate) struct Query {
    pub(crate) id: u64,
    query_id: QueryId,
    sql: String,
    user: String,
    /// What a client names to cancel it.
    pub(crate) ticket: Option<u64>,
    started_at: SystemTime,
    started: Instant,
    scans: Mutex<Vec<Arc<Counters>>>,
    uses: Mutex<Uses>,
    pub(crate) is_traced: AtomicBool,
    observer: Option<Observer>,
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

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(KEPT_TEXT_BYTES)].to_owned()
}

impl QueryLog {
    pub(crate) fn add(&self, sql: &str, user: &str, ticket: Option<u64>) -> Arc<Query> {
        let (last_id, recent) = &mut *self.recent.lock();
        *last_id += 1;
        let query = Arc::new(Query {
            id: *last_id,
            sql: shortened(sql),
            user: user.into(),
            ticket,
            observer: self.observer.get().cloned(),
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

    /// Admins see all, and others their own.
    pub(crate) fn seen_by(&self, caller: &Caller) -> Vec<Arc<Query>> {
        let mut recent = self.recent();
        recent.retain(|query| caller.is_admin || caller.name == query.user);
        recent
    }

    pub(crate) fn recent(&self) -> Vec<Arc<Query>> {
        self.recent.lock().1.iter().cloned().collect()
    }
}

impl Query {
    /// For planning that runs nothing.
    pub(crate) fn unlisted() -> Self {
        Self {
            id: 0,
            query_id: QueryId(uuid::Uuid::new_v4().as_u64_pair().1),
            is_traced: false.into(),
            observer: None,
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
        counters.query.get_or_init(|| self.query_id);
        self.scans.lock().push(counters);
    }

    pub(crate) fn uses(&self) -> MutexGuard<'_, Uses> {
        self.uses.lock()
    }

    /// For a plan that is given up before it has run.
    pub(crate) fn forget_scans(&self) {
        self.scans.lock().clear();
    }

    pub(crate) fn total(&self, counter: Counter) -> u64 {
        self.scans.lock().iter().map(|scan| scan.get(counter)).sum()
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
        if self.end.set((self.started.elapsed(), end)).is_ok() && self.id > 0 {
            let info = self.info();
            let QueryInfo { id, query_id, user, state, duration, .. } = &info;
            tracing::debug!(query = %query_id, id, user, state, ?duration, "statement ended");
            self.observer.iter().for_each(|observer| observer.0(&info));
        }
    }

    pub(crate) fn info(&self) -> QueryInfo {
        let (state, rows, error) = match self.end.get().map(|(_, end)| end) {
            None => ("running", None, None),
            Some(End::Finished { rows }) => ("finished", Some(*rows), None),
            Some(End::Failed(error)) => ("failed", None, Some(error.clone())),
            Some(End::Cancelled) => ("cancelled", None, None),
        };
        QueryInfo {
            id: self.id,
            query_id: self.query_id.to_string(),
            user: self.user.clone(),
            sql: self.sql.clone(),
            state,
            started_at: self.started_at,
            duration: self.duration(),
            rows,
            error,
            figures: Counter::ALL.map(|(counter, name)| (name, self.total(counter))).into(),
        }
    }

    /// They are given once, so that the log does not keep them.
    pub(crate) fn take_traces(&self) -> Vec<ScanTrace> {
        self.scans.lock().iter().filter_map(|scan| scan.tracer.get()?.take()).collect()
    }
}

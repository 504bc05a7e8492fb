//! One request, made again if it fails and hedged if it is late.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::future::{AbortHandle, Aborted, FutureExt, abortable};
use futures::stream::{FuturesUnordered, StreamExt};

use crate::model::{Kind, Model};
use crate::{CloudError, Result};

/// A hedge can be late too.
const MAX_HEDGES: usize = 2;
/// The library retries most failures itself, but not every cut connection, nor a late one.
const MAX_ATTEMPTS: usize = 4;
const RETRY_WITHIN: Duration = Duration::from_secs(5);
/// A body is late if it is on course to take this many times what it should.
const LATE_FACTOR: f64 = 2.0;

pub(crate) struct Attempts {
    began: Instant,
    failed: usize,
}

impl Default for Attempts {
    fn default() -> Self {
        Self { began: Instant::now(), failed: 0 }
    }
}

impl Attempts {
    pub(crate) fn allow_another(&mut self, after: &CloudError) -> bool {
        tracing::debug!("a request failed: {after}");
        self.failed += 1;
        let has_time = self.failed == 1 || self.began.elapsed() < RETRY_WITHIN;
        matches!(after, CloudError::Failed(_)) && self.failed < MAX_ATTEMPTS && has_time
    }
}

/// How far one attempt has come.
pub(crate) struct Arrival {
    kind: Kind,
    began: Instant,
    /// When the body began, and its length if that is known.
    body: OnceLock<(Instant, u64)>,
    received: AtomicU64,
}

impl Arrival {
    fn new(kind: Kind) -> Arc<Self> {
        Arc::new(Self { kind, began: Instant::now(), body: OnceLock::new(), received: 0.into() })
    }

    pub(crate) fn answered(&self, model: &Model, len: u64) {
        model.first_byte(self.kind, self.began.elapsed());
        self.body.get_or_init(|| (Instant::now(), len));
    }

    pub(crate) fn note_received(&self, bytes: u64) {
        self.received.store(bytes, Ordering::Relaxed);
    }

    fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    fn is_late(&self, patience: Duration, seconds_per_byte: f64) -> bool {
        let Some(&(began, len)) = self.body.get() else { return self.began.elapsed() >= patience };
        let (taken, received) = (began.elapsed(), self.received());
        let on_course_for = taken.as_secs_f64() * len as f64 / received.max(1) as f64;
        let allowed = LATE_FACTOR * seconds_per_byte * len as f64 + patience.as_secs_f64();
        taken >= patience && on_course_for > allowed
    }
}

/// The first attempt to succeed wins. `attempt` must be safe to repeat.
pub(crate) async fn hedged<T, F: Future<Output = Result<T>>>(
    model: &Model,
    kind: Kind,
    attempt: impl Fn(Arc<Arrival>) -> F,
) -> Result<T> {
    model.count_request();
    let (mut running, mut live) =
        (FuturesUnordered::new(), Vec::<(Arc<Arrival>, AbortHandle)>::new());
    let (mut attempts, mut hedges, mut is_wanted) = (Attempts::default(), 0, true);
    let mut seconds_per_byte = model.seconds_per_byte();
    loop {
        if std::mem::take(&mut is_wanted) {
            let progress = Arrival::new(kind);
            let (work, handle) = abortable(attempt(progress.clone()));
            live.push((progress.clone(), handle));
            running.push(work.map(|outcome| (progress, outcome)));
        }
        let patience = model.patience(kind);
        let waited = live.last().map_or(Duration::ZERO, |(newest, _)| newest.began.elapsed());
        tokio::select! {
            biased;
            Some((progress, outcome)) = running.next() => {
                live.retain(|(other, _)| !Arc::ptr_eq(other, &progress));
                match outcome {
                    Err(Aborted) => {}
                    Ok(Err(CloudError::Failed(_))) if !live.is_empty() => {}
                    Ok(Err(error)) if attempts.allow_another(&error) => is_wanted = true,
                    Ok(outcome) => return outcome,
                }
            }
            () = tokio::time::sleep(patience.saturating_sub(waited).max(patience / 4)) => {
                // A body is held to the busiest that the link has been while it ran.
                seconds_per_byte = seconds_per_byte.max(model.seconds_per_byte());
                let timely = live.iter().filter(|(one, _)| !one.is_late(patience, seconds_per_byte));
                match timely.map(|(one, _)| one.received()).max() {
                    // Those behind it would only take the link from others.
                    Some(lead) => {
                        let behind = live.extract_if(.., |(one, _)| one.received() < lead);
                        behind.for_each(|(_, handle)| handle.abort());
                    }
                    None => is_wanted = hedges < MAX_HEDGES && model.may_hedge(),
                }
                hedges += usize::from(is_wanted);
            }
        }
    }
}

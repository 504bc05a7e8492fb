//! One request, made again if it fails and hedged if it is late.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt, TryStreamExt};
use object_store::GetOptions;

use crate::error::has_status;
use crate::model::{Kind, Model};
use crate::{CloudError, Location, Result};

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
pub(crate) struct Progress {
    kind: Kind,
    began: Instant,
    /// When the body began, and its length if that is known.
    body: OnceLock<(Instant, u64)>,
    received: AtomicU64,
}

impl Progress {
    fn new(kind: Kind) -> Arc<Self> {
        Arc::new(Self { kind, began: Instant::now(), body: OnceLock::new(), received: 0.into() })
    }

    pub(crate) fn answered(&self, model: &Model, len: u64) {
        model.first_byte(self.kind, self.began.elapsed());
        self.body.get_or_init(|| (Instant::now(), len));
    }

    fn is_late(&self, patience: Duration, seconds_per_byte: f64) -> bool {
        let Some(&(began, len)) = self.body.get() else { return self.began.elapsed() >= patience };
        let (taken, received) = (began.elapsed(), self.received.load(Ordering::Relaxed));
        let on_course_for = taken.as_secs_f64() * len as f64 / received.max(1) as f64;
        let allowed = LATE_FACTOR * seconds_per_byte * len as f64 + patience.as_secs_f64();
        taken >= patience && on_course_for > allowed
    }
}

/// The first attempt to succeed wins. `attempt` must be safe to repeat.
pub(crate) async fn hedged<T, F: Future<Output = Result<T>>>(
    model: &Model,
    kind: Kind,
    attempt: impl Fn(Arc<Progress>) -> F,
) -> Result<T> {
    model.count_request();
    let mut newest = Progress::new(kind);
    let mut running = FuturesUnordered::from_iter([attempt(newest.clone())]);
    let (mut attempts, mut hedges) = (Attempts::default(), 0);
    let mut seconds_per_byte = model.seconds_per_byte();
    loop {
        let patience = model.patience(kind);
        let pause = patience.saturating_sub(newest.began.elapsed()).max(patience / 4);
        tokio::select! {
            biased;
            Some(outcome) = running.next() => match outcome {
                Err(CloudError::Failed(_)) if !running.is_empty() => continue,
                Err(error) if attempts.allow_another(&error) => {}
                outcome => return outcome,
            },
            () = tokio::time::sleep(pause), if hedges < MAX_HEDGES => {
                // A body is held to the busiest that the link has been while it ran.
                seconds_per_byte = seconds_per_byte.max(model.seconds_per_byte());
                if !(newest.is_late(patience, seconds_per_byte) && model.may_hedge()) {
                    continue;
                }
                hedges += 1;
            }
        }
        newest = Progress::new(kind);
        running.push(attempt(newest.clone()));
    }
}

impl Location {
    /// As much of `range` as the object has, in one request.
    pub(crate) async fn fetch(&self, etag: Option<&str>, range: Range<u64>) -> Result<Bytes> {
        let options = GetOptions::new().with_range(Some(range)).with_if_match(etag);
        let attempt = |progress| async {
            match self.get(options.clone(), progress).await {
                Err(past_the_end) if has_status(&past_the_end, "416") => Ok(Bytes::new()),
                outcome => outcome.map_err(|error| self.blame(error)),
            }
        };
        hedged(&self.cloud.model, Kind::Read, attempt).await
    }

    async fn get(
        &self,
        options: GetOptions,
        progress: Arc<Progress>,
    ) -> object_store::Result<Bytes> {
        let model = &self.cloud.model;
        let reply = self.cloud.client.get_opts(&self.path, options).await?;
        let len = reply.range.end - reply.range.start;
        progress.answered(model, len);
        let (began, was_idle) = (Instant::now(), model.is_link_idle());
        let (mut body, mut bytes) = (reply.into_stream(), Vec::with_capacity(len as usize));
        while bytes.len() as u64 <= len
            && let Some(piece) = body.try_next().await?
        {
            bytes.extend_from_slice(&piece);
            progress.received.store(bytes.len() as u64, Ordering::Relaxed);
            model.received(piece.len() as u64);
        }
        if bytes.len() as u64 != len {
            let source = format!("{} bytes arrived in place of {len}", bytes.len()).into();
            return Err(object_store::Error::Generic { store: "cloud", source });
        }
        if was_idle && model.is_link_idle() {
            model.body_took(len, began.elapsed());
        }
        Ok(bytes.into())
    }
}

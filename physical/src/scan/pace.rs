//! Look-ahead that follows the speed at which its results are taken.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::{Stream, stream};

use crate::joined;

/// The results of `work` in order, with at most `most` in progress or waiting. Fewer are started
/// while results pile up, and more again as soon as the taker has to wait.
pub(super) fn paced<T: Send + 'static>(
    work: impl Iterator<Item = impl Future<Output = Result<T>> + Send + 'static>,
    most: usize,
) -> impl Stream<Item = Result<T>> {
    let state = (work, VecDeque::new(), most, Arc::new(AtomicUsize::new(0)));
    stream::unfold(state, move |(mut work, mut started, ahead, finished)| async move {
        let ahead = match finished.load(Ordering::Relaxed) {
            0 => most.min(ahead * 2),
            waiting if waiting * 2 > ahead => (ahead - 1).max(most.min(2)),
            _ => ahead,
        };
        for next in work.by_ref().take(ahead.saturating_sub(started.len())) {
            let finished = finished.clone();
            started.push_back(SpawnedTask::spawn(async move {
                let result = next.await;
                finished.fetch_add(1, Ordering::Relaxed);
                result
            }));
        }
        let result = joined(started.pop_front()?).await;
        finished.fetch_sub(1, Ordering::Relaxed);
        Some((result, (work, started, ahead, finished)))
    })
}

//! Ranges that wait to be read, and the requests that they become.
//!
//! A range goes out at once if the model has room for it. While it has not, neighbours gather, of
//! other readers too, so requests grow towards the size that costs least just when that is free.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{Cloud, CloudError, Location, NETWORK, Result};

const MAX_REQUEST_BYTES: u64 = 16 << 20;
/// Unwanted bytes take the link from wanted ones. A gap is read if it is this small, or this many
/// times smaller than what it joins.
const SMALL_GAP_BYTES: u64 = 32 << 10;
const GAP_SHARE: u64 = 16;

/// Its readers bound it: each has reserved the memory for what it asks.
#[derive(Default)]
pub(crate) struct Queue(Mutex<VecDeque<Wanted>>);

/// An object, and the ETag that it must have.
type Source = Arc<(Location, Option<String>)>;

struct Wanted {
    source: Source,
    range: Range<u64>,
    reply: oneshot::Sender<Result<Bytes>>,
}

impl Location {
    /// As much of each range as the object has. Fails if it no longer has the given `etag`.
    pub async fn read(&self, etag: Option<&str>, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let source = Arc::new((self.clone(), etag.map(String::from)));
        let mut wanted = Vec::new();
        let mut ask = |range| {
            let (reply, answer) = oneshot::channel();
            wanted.push(Wanted { source: source.clone(), range, reply });
            let ended = |_| CloudError::Failed(format!("a read of {self} ended early"));
            async move { answer.await.map_err(ended)? }
        };
        let answers: Vec<_> =
            ranges.iter().map(|range| try_join_all(pieces(range).map(&mut ask))).collect();
        self.cloud.queue.0.lock().extend(wanted);
        self.cloud.dispatch();
        let join = |pieces: Vec<Bytes>| match &pieces[..] {
            [only] => only.clone(),
            several => several.concat().into(),
        };
        Ok(try_join_all(answers).await?.into_iter().map(join).collect())
    }
}

impl Cloud {
    fn dispatch(self: &Arc<Self>) {
        let mut queue = self.queue.0.lock();
        queue.retain(|wanted| !wanted.reply.is_closed());
        while self.model.has_room()
            && let Some((range, mut served)) = next_request(&mut queue)
        {
            let (cloud, slot) = (self.clone(), self.model.admit(range.end - range.start));
            NETWORK.spawn(async move {
                // Dropped in the opposite order, also by a panic.
                let (_then, _slot) = (Dispatch(cloud), slot);
                let source = served[0].source.clone();
                let unwanted = join_all(served.iter_mut().map(|wanted| wanted.reply.closed()));
                tokio::select! {
                    fetched = source.0.fetch(source.1.as_deref(), range.clone()) => {
                        answer(served, range.start, &fetched);
                    }
                    _ = unwanted => {}
                }
            });
        }
    }
}

/// Gives the room that a request leaves to the next.
struct Dispatch(Arc<Cloud>);

impl Drop for Dispatch {
    fn drop(&mut self) {
        self.0.dispatch();
    }
}

fn answer(served: Vec<Wanted>, start: u64, fetched: &Result<Bytes>) {
    for Wanted { range, reply, .. } in served {
        let part = |bytes: Bytes| {
            let at = |offset: u64| bytes.len().min((offset - start) as usize);
            bytes.slice(at(range.start)..at(range.end))
        };
        // Its reader may have stopped waiting.
        let _ = reply.send(fetched.clone().map(part));
    }
}

/// Equal pieces of 8 to 16 MiB, unless the range is shorter.
fn pieces(range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    let (start, len) = (range.start, range.end - range.start);
    let count = len.div_ceil(MAX_REQUEST_BYTES);
    let step = len.div_ceil(count.max(1));
    (0..count).map(move |at| start + at * step..start + len.min((at + 1) * step))
}

/// The range that has waited longest, with those that can travel with it.
fn next_request(queue: &mut VecDeque<Wanted>) -> Option<(Range<u64>, Vec<Wanted>)> {
    let first = queue.front()?;
    let (source, seed) = (first.source.clone(), first.range.clone());
    let is_same =
        |wanted: &Wanted| wanted.source.0.path == source.0.path && wanted.source.1 == source.1;
    let span = grow(seed, queue.iter().filter(|w| is_same(w)).map(|w| w.range.clone()).collect());
    let is_covered =
        |w: &Wanted| is_same(w) && span.start <= w.range.start && w.range.end <= span.end;
    let (served, rest): (VecDeque<_>, _) = std::mem::take(queue).into_iter().partition(is_covered);
    *queue = rest;
    Some((span, served.into()))
}

/// `span` extended over its near neighbours, forwards and then backwards.
fn grow(mut span: Range<u64>, mut ranges: Vec<Range<u64>>) -> Range<u64> {
    ranges.sort_by_key(|range| range.start);
    let (before, after) = ranges.split_at(ranges.partition_point(|r| r.start < span.start));
    for range in after.iter().chain(before.iter().rev()) {
        let joined = span.start.min(range.start)..span.end.max(range.end);
        let gap = range.start.saturating_sub(span.end) + span.start.saturating_sub(range.end);
        let shorter = (span.end - span.start).min(range.end - range.start);
        let is_near = gap <= SMALL_GAP_BYTES.max(shorter / GAP_SHARE);
        if is_near && joined.end - joined.start <= MAX_REQUEST_BYTES {
            span = joined;
        }
    }
    span
}

#[cfg(test)]
mod tests {
    use super::*;

    const M: u64 = 1 << 20;

    #[test]
    fn long_ranges_are_cut_into_pieces_of_the_best_size() {
        for len in [16 * M + 1, 33 * M, 1000 * M + 7] {
            let cut: Vec<_> = pieces(&(5..5 + len)).collect();
            assert!(cut.iter().all(|piece| (8 * M..=16 * M).contains(&(piece.end - piece.start))));
            assert!(cut.windows(2).all(|pair| pair[0].end == pair[1].start));
            assert_eq!((cut[0].start, cut[cut.len() - 1].end), (5, 5 + len));
        }
        assert_eq!((pieces(&(5..5)).count(), pieces(&(0..16 * M)).count()), (0, 1));
    }

    #[test]
    fn neighbours_merge_up_to_the_limit_but_not_over_wide_gaps() {
        let row: Vec<_> = (0..10).map(|at| at * 5 * M..(at + 1) * 5 * M - 100).collect();
        assert_eq!(grow(row[0].clone(), row.clone()), 0..15 * M - 100);
        assert_eq!(grow(row[9].clone(), row.clone()), 35 * M..50 * M - 100);
        assert_eq!(grow(M..2 * M, vec![0..10, 2 * M + 10..3 * M, 4 * M..5 * M]), M..3 * M);
    }
}

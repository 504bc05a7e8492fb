//! How fast replies reach this process.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Smaller replies measure latency, not speed.
const MIN_REPLY_BYTES: usize = 64 << 10;
/// A reply counts half as much once this many bytes have followed it.
const HALF_LIFE_BYTES: f64 = (32 << 20) as f64;
/// Until replies say otherwise: a mebibyte at 1 Gbit/s.
const FIRST_GUESS: (f64, f64) = (1e6, 0.008);
/// A wrong speed must not make a read wait long for a frozen node.
const LONGEST_QUEUE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Link {
    received: Mutex<Received>,
    /// Of the reads that have been asked for and have not arrived.
    awaited_bytes: AtomicU64,
}

pub(crate) struct Awaited<'a>(&'a Link, u64);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.awaited_bytes.fetch_sub(self.1, Ordering::Relaxed);
    }
}

#[derive(Debug)]
struct Received {
    bytes: f64,
    busy_seconds: f64,
    last_arrival: Option<Instant>,
}

impl Default for Link {
    fn default() -> Self {
        let (bytes, busy_seconds) = FIRST_GUESS;
        let received = Mutex::new(Received { bytes, busy_seconds, last_arrival: None });
        Self { received, awaited_bytes: 0.into() }
    }
}

impl Link {
    /// Replies that travel together share the link, so no moment is counted twice.
    pub(crate) fn record(&self, bytes: usize, travelled: Duration, arrival: Instant) {
        if bytes < MIN_REPLY_BYTES {
            return;
        }
        let mut received = self.received.lock();
        let since_last = received.last_arrival.replace(arrival).map(|last| arrival - last);
        let kept = 0.5f64.powf(bytes as f64 / HALF_LIFE_BYTES);
        received.bytes = received.bytes * kept + bytes as f64;
        received.busy_seconds = received.busy_seconds * kept
            + travelled.min(since_last.unwrap_or(travelled)).as_secs_f64();
    }

    pub(crate) fn awaiting(&self, bytes: u64) -> Awaited<'_> {
        self.awaited_bytes.fetch_add(bytes, Ordering::Relaxed);
        Awaited(self, bytes)
    }

    /// How long the link needs for all that is awaited, however quick the nodes are.
    pub(crate) fn queue(&self) -> Duration {
        let seconds = self.awaited_bytes.load(Ordering::Relaxed) as f64 / self.bytes_per_second();
        Duration::from_secs_f64(seconds).min(LONGEST_QUEUE)
    }

    pub(crate) fn bytes_per_second(&self) -> f64 {
        let received = self.received.lock();
        received.bytes / received.busy_seconds.max(1e-6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_that_share_the_link_show_its_whole_speed() {
        for speed in [1e7, 1e9] {
            let (link, start) = (Link::default(), Instant::now());
            // Bursts of eight replies of 1 MB that end together, with idle time between.
            let travelled = Duration::from_secs_f64(8e6 / speed);
            for burst in 1..50 {
                (0..8)
                    .for_each(|_| link.record(1_000_000, travelled, start + travelled * 3 * burst));
            }
            assert!((link.bytes_per_second() / speed - 1.0).abs() < 0.15);
        }
    }
}

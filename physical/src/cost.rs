//! Remote projection or compressed fetch?
//!
//! The paper's rule, selectivity × compressibility < 1, compares bytes. This compares seconds: the
//! bytes over the link as it has been measured, the work at both ends, and the wait at a busy node.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use facstore_codec::RowMask;

use crate::column::Column;

/// A column's description in a task, and the headers of its values in the answer.
pub(crate) const COLUMN_OVERHEAD_BYTES: u64 = 250;
/// Stored bytes that a core decompresses and decodes in a second.
const DECODE_BYTES_PER_SECOND: f64 = 500e6;
/// Putting values into an answer and taking them out again.
const PACK_SECONDS_PER_ROW: f64 = 2e-9;
const PACK_BYTES_PER_SECOND: f64 = 2e9;
/// A wait this short is never worth a fetch.
const LEAST_PATIENCE_SECONDS: f64 = 0.05;
/// Row groups are fetched side by side, and share the link.
const SHARERS_OF_THE_LINK: f64 = 8.0;

pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// The coordinator's side of the comparison, which goes to the node with each task.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) link_bytes_per_second: f64,
    /// The work that the coordinator has waiting.
    pub(crate) backlog_seconds: f64,
}

impl Terms {
    /// Inside one process either route is free, so only the bytes count.
    pub(crate) const FEWEST_BYTES: Self = Self { link_bytes_per_second: 1.0, backlog_seconds: 0.0 };

    /// The seconds saved by sending `count` values in `sent` bytes, and not the `stored` ones.
    /// `is_decoded` says that the node has done the decoding already, which a fetch would repeat.
    pub(crate) fn saving(&self, (count, sent): (usize, u64), stored: u64, is_decoded: bool) -> f64 {
        let (sent, stored) = ((sent + COLUMN_OVERHEAD_BYTES) as f64, stored as f64);
        let packing = count as f64 * PACK_SECONDS_PER_ROW + sent / PACK_BYTES_PER_SECOND;
        let decoding = if is_decoded { stored / DECODE_BYTES_PER_SECOND } else { 0.0 };
        (stored - sent) / self.link_bytes_per_second + decoding - packing
    }

    /// [`Self::saving`] as far as the footer tells, before the chunk has been looked at.
    pub(crate) fn likely_saving(&self, column: &Column, rows: &RowMask, is_decoded: bool) -> f64 {
        let stored = column.stored_bytes(rows);
        let mut sent = column.plain_bytes(rows.count());
        if column.is_repetitive {
            let share = rows.count() as f64 / rows.rows() as f64;
            sent = sent.min((column.whole_bytes() as f64 * share) as u64);
        }
        self.saving((rows.count(), sent), stored, is_decoded)
    }

    pub(crate) fn transfer_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 / self.link_bytes_per_second
    }

    /// Whether the coordinator would be done sooner than a node with this backlog.
    pub(crate) fn is_too_busy(&self, backlog: &Backlog, stored: u64) -> bool {
        let fetching = self.transfer_seconds(stored) * SHARERS_OF_THE_LINK;
        backlog.seconds() > fetching.max(LEAST_PATIENCE_SECONDS) + self.backlog_seconds
    }
}

/// The stored bytes of the tasks that this process has taken on and not finished.
#[derive(Debug, Default)]
pub(crate) struct Backlog(AtomicU64);

pub(crate) struct Taken<'a>(&'a Backlog, u64);

impl Backlog {
    pub(crate) fn seconds(&self) -> f64 {
        self.0.load(Ordering::Relaxed) as f64 / DECODE_BYTES_PER_SECOND / *CORES as f64
    }

    pub(crate) fn take_on(&self, bytes: u64) -> Taken<'_> {
        self.0.fetch_add(bytes, Ordering::Relaxed);
        Taken(self, bytes)
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

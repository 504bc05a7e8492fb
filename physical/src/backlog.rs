//! How busy this process is.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// The stored bytes of the tasks that it has taken on and not finished.
#[derive(Debug, Default)]
pub(crate) struct Backlog(AtomicU64);

pub(crate) struct Taken<'a>(&'a Backlog, u64);

impl Backlog {
    pub(crate) fn bytes_per_core(&self) -> u64 {
        self.0.load(Ordering::Relaxed) / *CORES as u64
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

//! A bound on what operators that can spill take of a memory pool.
//!
//! Left alone they fill it, and the scan that feeds them, which cannot spill, then fails.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};

/// Of so many parts, one stays free. Scans read ahead half that.
const PARTS: usize = 8;

#[derive(Debug)]
pub(crate) struct SpillShare {
    pool: Arc<dyn MemoryPool>,
    bytes: usize,
    /// Held by those that cannot spill. The others get equal parts of most of the rest.
    unspilled: AtomicUsize,
    spillers: AtomicUsize,
}

impl SpillShare {
    pub(crate) fn new(pool: Arc<dyn MemoryPool>, bytes: usize) -> Self {
        Self { pool, bytes, unspilled: 0.into(), spillers: 0.into() }
    }
}

impl fmt::Display for SpillShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.pool, f)
    }
}

impl MemoryPool for SpillShare {
    fn name(&self) -> &str {
        self.pool.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_add(consumer.can_spill().into(), Ordering::Relaxed);
        self.pool.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_sub(consumer.can_spill().into(), Ordering::Relaxed);
        self.pool.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.pool.grow(reservation, additional);
        self.unspilled.fetch_add(unspilled(reservation, additional), Ordering::Relaxed);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.pool.shrink(reservation, bytes);
        self.unspilled.fetch_sub(unspilled(reservation, bytes), Ordering::Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let rest = self.bytes.saturating_sub(self.unspilled.load(Ordering::Relaxed));
        let part = (rest - rest / PARTS) / self.spillers.load(Ordering::Relaxed).max(1);
        let consumer = reservation.consumer();
        if consumer.can_spill() && reservation.size() + additional > part {
            return resources_err!("{} may hold {part} bytes", consumer.name());
        }
        self.pool.try_grow(reservation, additional)?;
        self.unspilled.fetch_add(unspilled(reservation, additional), Ordering::Relaxed);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.pool.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.pool.memory_limit()
    }
}

fn unspilled(reservation: &MemoryReservation, bytes: usize) -> usize {
    if reservation.consumer().can_spill() { 0 } else { bytes }
}

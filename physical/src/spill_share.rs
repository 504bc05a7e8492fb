//! A bound on what operators that can spill take of a memory pool.
//!
//! Left alone they fill it, and the scan that feeds them, which cannot spill, then fails.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

#[derive(Debug)]
pub(crate) struct SpillShare {
    pool: Arc<dyn MemoryPool>,
    /// They get equal parts of it.
    bytes: usize,
    spillers: AtomicUsize,
}

impl SpillShare {
    pub(crate) fn new(pool: Arc<dyn MemoryPool>, bytes: usize) -> Self {
        Self { pool, bytes, spillers: 0.into() }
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
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.pool.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let (consumer, part) = (reservation.consumer(), self.bytes / self.spillers.load(Ordering::Relaxed).max(1));
        if consumer.can_spill() && reservation.size() + additional > part {
            return resources_err!("{} may hold {part} bytes", consumer.name());
        }
        self.pool.try_grow(reservation, additional)
    }

    fn reserved(&self) -> usize {
        self.pool.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.pool.memory_limit()
    }
}

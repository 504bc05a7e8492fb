//! Keeping what is stored whole, and giving back the space of what is not.
//!
//! Each job works out what to do from the catalog and the nodes' files. So any of them can be
//! stopped at any point and run again, and any may run beside any other.

mod background;
mod collect;
mod drain;
mod extents;
mod health;
mod inventory;
mod rebalance;
mod recover;
mod repair;
mod rewrite;
mod scrub;
mod survey;
mod sweep;

use std::time::Duration;

use crate::Progress;
use parking_lot::Mutex;
use tokio::time::Instant;

pub use collect::Collected;
pub(crate) use extents::LostExtents;
pub use health::{Health, NodeHealth};
pub use rebalance::{BlockMove, Rebalanced};
pub use recover::Recovered;
pub use repair::Repaired;
pub use scrub::Scrubbed;

/// Reports name at most this many keys.
const MAX_NAMED_KEYS: usize = 100;

#[derive(Clone, Debug)]
pub struct UpkeepConfig {
    /// How long a node may be down before its blocks are rebuilt elsewhere.
    pub repair_grace: Duration,
    /// From the end of one background scrub to the start of the next.
    pub scrub_interval: Duration,
    /// What this process may verify or rebuild in a second. 0 for no limit.
    pub bytes_per_second: u64,
    /// Between the background mover's plans. Zero turns it off.
    pub rebalance_interval: Duration,
    /// What that mover may copy in a second. 0 for no limit.
    pub rebalance_bytes_per_second: u64,
}

/// Spaces out the upkeep of a process.
#[derive(Debug)]
pub(crate) struct Throttle {
    bytes_per_second: u64,
    free_at: Mutex<Instant>,
}

impl Throttle {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, free_at: Mutex::new(Instant::now()) }
    }

    async fn spend(&self, bytes: u64) {
        if self.bytes_per_second == 0 {
            return;
        }
        let turn = {
            let mut free_at = self.free_at.lock();
            let turn = Instant::now().max(*free_at);
            *free_at = turn + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
            turn
        };
        if turn > Instant::now() {
            tokio::time::sleep_until(turn).await;
        }
    }
}

fn name_key(keys: &mut Vec<String>, key: &str) {
    if keys.len() < MAX_NAMED_KEYS && !keys.iter().any(|named| named == key) {
        keys.push(key.into());
    }
}

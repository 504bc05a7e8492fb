//! Remote projection or compressed fetch?
//!
//! The paper's rule, selectivity × compressibility < 1, compares bytes. This compares seconds: the
//! bytes over the link as it has been measured, the work at both ends, and the wait at a busy node.

/// Stored bytes that a core decompresses and decodes in a second.
const DECODE_BYTES_PER_SECOND: f64 = 500e6;
/// Putting values into an answer and taking them out again.
const PACK_SECONDS_PER_ROW: f64 = 2e-9;
const PACK_BYTES_PER_SECOND: f64 = 2e9;
/// A wait this short is never worth a fetch.
const LEAST_PATIENCE_SECONDS: f64 = 0.05;
/// Row groups are fetched side by side, and share the link.
const SHARERS_OF_THE_LINK: f64 = 8.0;

/// The coordinator's side of the comparison, which goes to the node with each task.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub link_bytes_per_second: f64,
    /// Under 1 where the link is so slow that pages come sooner if they are rebuilt from other nodes.
    pub fetch_share: f64,
    /// For each of its cores, the stored bytes of the work that it has waiting.
    pub backlog_bytes: u64,
}

/// The two ways to get some values of a chunk.
#[derive(Clone, Copy, Debug)]
pub struct Routes {
    pub rows: usize,
    /// What the node would send of those rows.
    pub sent_bytes: u64,
    /// The compressed pages that hold them.
    pub stored_bytes: u64,
    /// Whether the node has done the decoding already, which a fetch would repeat.
    pub is_decoded: bool,
}

impl Terms {
    /// Inside one process either route is free, so only the bytes count.
    pub const FEWEST_BYTES: Self =
        Self { link_bytes_per_second: 1.0, fetch_share: 1.0, backlog_bytes: 0 };

    /// The seconds saved by having the node send the values.
    pub fn saving(&self, routes: Routes) -> f64 {
        let packing = routes.rows as f64 * PACK_SECONDS_PER_ROW
            + routes.sent_bytes as f64 / PACK_BYTES_PER_SECOND;
        let decoding = if routes.is_decoded { decode_seconds(routes.stored_bytes) } else { 0.0 };
        let fetching = self.fetch_seconds(routes.stored_bytes) + decoding;
        fetching - self.transfer_seconds(routes.sent_bytes) - packing
    }

    pub fn transfer_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 / self.link_bytes_per_second
    }

    fn fetch_seconds(&self, bytes: u64) -> f64 {
        self.transfer_seconds(bytes) * self.fetch_share
    }

    /// Whether the coordinator would be done with a task sooner than a node with this backlog.
    pub fn is_too_busy(&self, backlog_bytes: u64, stored_bytes: u64) -> bool {
        let fetching = self.fetch_seconds(stored_bytes) * SHARERS_OF_THE_LINK;
        let longer_wait = decode_seconds(backlog_bytes.saturating_sub(self.backlog_bytes));
        longer_wait > fetching.max(LEAST_PATIENCE_SECONDS)
    }
}

fn decode_seconds(stored_bytes: u64) -> f64 {
    stored_bytes as f64 / DECODE_BYTES_PER_SECOND
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1_000_000;
    const SLOW: Terms = Terms { link_bytes_per_second: 125e6, ..Terms::FEWEST_BYTES };
    const FAST: Terms = Terms { link_bytes_per_second: 3e9, ..SLOW };

    #[test]
    fn a_fast_link_carries_more_bytes_to_spare_a_second_decoding() {
        let text =
            Routes { rows: 400_000, sent_bytes: 12 * MB, stored_bytes: 8 * MB, is_decoded: true };
        assert!(SLOW.saving(text) < 0.0 && Terms::FEWEST_BYTES.saving(text) < 0.0);
        assert!(FAST.saving(text) > 0.0);
        assert!(FAST.saving(Routes { is_decoded: false, ..text }) < 0.0);
        assert!(SLOW.saving(Routes { rows: 6000, sent_bytes: MB / 5, ..text }) > 0.0);
    }

    #[test]
    fn values_stay_off_a_link_that_a_rebuild_beats() {
        let half = Routes { rows: 1000, sent_bytes: MB / 2, stored_bytes: MB, is_decoded: false };
        assert!(SLOW.saving(half) > 0.0);
        assert!(Terms { fetch_share: 0.3, ..SLOW }.saving(half) < 0.0);
    }

    #[test]
    fn a_busy_node_is_passed_by_only_if_the_link_and_the_coordinator_have_room() {
        assert!(FAST.is_too_busy(100 * MB, 8 * MB));
        assert!(!FAST.is_too_busy(10 * MB, 8 * MB));
        assert!(!SLOW.is_too_busy(100 * MB, 8 * MB));
        assert!(!Terms { backlog_bytes: 90 * MB, ..FAST }.is_too_busy(100 * MB, 8 * MB));
    }
}

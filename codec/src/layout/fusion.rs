//! The stripe construction of the Fusion paper (Lu et al., ASPLOS 2025, section 4.2).

use std::collections::BTreeSet;

use super::bins::Bins;
use super::{Chunk, MAX_STRIPES, gaps, len};

/// Each stripe opens with the largest chunk left, which sets the size of its blocks; the largest
/// chunks that still fit then go to the emptiest block. `None` when that is over `max_height`.
pub(super) fn pack(size: u64, chunks: &[Chunk], k: usize, max_height: u64) -> Option<Bins> {
    let ranges = chunks.iter().map(|chunk| chunk.range.clone()).chain(gaps(size, chunks));
    let mut waiting: BTreeSet<(u64, u64)> = ranges.map(|r| (len(&r), r.start)).collect();
    let mut packed = Bins::new(0, k);
    for _ in 0..MAX_STRIPES {
        let Some(&(capacity, _)) = waiting.last() else { break };
        let mut stripe = Bins::new(1, k);
        while let Some(&(len, start)) =
            waiting.range(..=(capacity - stripe.least_load(), u64::MAX)).next_back()
        {
            waiting.remove(&(len, start));
            stripe.add_to_emptiest(std::slice::from_ref(&(start..start + len)));
        }
        packed.append(stripe);
    }
    (waiting.is_empty() && packed.height() <= max_height).then_some(packed)
}

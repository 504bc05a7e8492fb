//! The default packing: large level blocks, whole row groups where they fit, few splits.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use super::bins::Bins;
use super::{Chunk, MAX_STRIPES, fusion, gaps, len};

const TARGET_BLOCK_BYTES: u64 = 64 << 20;
/// Blocks grow up to this to keep chunks whole.
const LARGE_BLOCK_BYTES: u64 = 1 << 30;
/// Keeping row groups together may lengthen parity by one part in this many.
const TOGETHER_COST_PARTS: u64 = 1000;

pub(super) fn pack(size: u64, chunks: &[Chunk], k: usize, max_height: u64) -> Bins {
    let object = Object::new(size, chunks, k);
    let stripes_for = |block_bytes: u64| size.div_ceil(block_bytes * k as u64).min(MAX_STRIPES);
    let fewest = stripes_for(LARGE_BLOCK_BYTES) as usize;
    let mut stripes = stripes_for(TARGET_BLOCK_BYTES) as usize;
    loop {
        if let Some(bins) = object.level(stripes, max_height) {
            return bins;
        }
        if stripes == fewest {
            break;
        }
        stripes = (stripes / 2).max(fewest);
    }
    // Stripes of differing heights can suit chunks that level blocks do not.
    fusion::pack(size, chunks, k, max_height)
        .unwrap_or_else(|| object.split_fewest(fewest, max_height))
}

struct Object {
    size: u64,
    k: usize,
    /// The chunks of each row group, the largest row group first.
    row_groups: Vec<Vec<Range<u64>>>,
    gaps: Vec<Range<u64>>,
}

impl Object {
    fn new(size: u64, chunks: &[Chunk], k: usize) -> Self {
        let mut by_number = BTreeMap::<usize, Vec<_>>::new();
        for chunk in chunks {
            by_number.entry(chunk.row_group).or_default().push(chunk.range.clone());
        }
        let mut row_groups: Vec<_> = by_number.into_values().collect();
        row_groups.sort_by_cached_key(|group| Reverse(total(group)));
        Self { size, k, row_groups, gaps: gaps(size, chunks) }
    }

    /// Whole chunks in `stripes` stripes, with as many row groups together as is nearly free.
    fn level(&self, stripes: usize, max_height: u64) -> Option<Bins> {
        let loose = self.keeping_together(stripes, 0);
        let affordable = max_height.min(loose.height() + loose.height() / TOGETHER_COST_PARTS);
        let mut given_up = 0;
        while given_up < self.row_groups.len() {
            let bins = self.keeping_together(stripes, self.row_groups.len() - given_up);
            if bins.height() <= affordable {
                return Some(bins);
            }
            given_up += 1 + given_up / 4;
        }
        (loose.height() <= max_height).then_some(loose)
    }

    /// Up to `most` row groups go in whole; the chunks of the others then level the blocks.
    fn keeping_together(&self, stripes: usize, mut most: usize) -> Bins {
        let even = self.size.div_ceil((stripes * self.k) as u64);
        let ceiling = even + even / TOGETHER_COST_PARTS;
        let mut bins = Bins::new(stripes, self.k);
        let mut loose = Vec::new();
        for group in &self.row_groups {
            if most > 0 && bins.least_load() + total(group) <= ceiling {
                bins.add_to_emptiest(group);
                most -= 1;
            } else {
                loose.extend(group.iter().cloned());
            }
        }
        for chunk in largest_first(loose) {
            bins.add_to_emptiest(&[chunk]);
        }
        bins.pour(self.gaps.clone());
        bins
    }

    /// Splits the fewest chunks that lets the others fit. The largest free the most room.
    fn split_fewest(&self, stripes: usize, max_height: u64) -> Bins {
        let chunks = largest_first(self.row_groups.concat());
        let capacity = max_height / stripes as u64;
        let splitting = |count: usize| {
            let (split, whole) = chunks.split_at(count);
            let filler = [split, &self.gaps].concat();
            let mut bins = Bins::new(stripes, self.k);
            whole.iter().for_each(|chunk| bins.add_to_emptiest(std::slice::from_ref(chunk)));
            bins.pour(filler.clone());
            // Level blocks waste least, but a tight fit sometimes saves a split.
            if bins.height() > max_height {
                bins = Bins::new(stripes, self.k);
                whole.iter().try_for_each(|chunk| bins.add_to_tightest(chunk, capacity))?;
                bins.pour(filler);
            }
            Some(bins)
        };
        let counts: Vec<usize> = (0..chunks.len()).collect();
        let fewest = counts.partition_point(|&count| splitting(count).is_none());
        (fewest..=chunks.len()).find_map(splitting).expect("with every chunk split, all fits")
    }
}

fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(len).sum()
}

fn largest_first(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| Reverse(len(range)));
    ranges
}

//! Stripe packing: which bytes of an object go into which data block.

mod auto;
mod bins;
mod fusion;
mod plan;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

pub(crate) use plan::Run;
pub use plan::{Plan, Segment};

use crate::{Code, block};

const FIXED_BLOCK_BYTES: u64 = 16 << 20;
/// Keeps an object's catalog record small. Larger objects get larger blocks.
const MAX_STRIPES: u64 = 4096;
/// A file system rounds a block's file up to this anyway.
const DISK_PAGE_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// Equal blocks that ignore chunks.
    Fixed,
    /// The Fusion paper's algorithm, or `Fixed` when that is over budget.
    Chunks,
    /// Level blocks that keep row groups together, splitting chunks only to meet the budget.
    #[default]
    Auto,
}

/// Where a column chunk lies in its object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub range: Range<u64>,
    pub row_group: usize,
}

/// How much more than an ideal code an object may take on disk.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// 0.02 for 2%.
    pub extra: f64,
    /// One copy of the manifest. Copies and checksums count against the budget.
    pub manifest_bytes: u64,
}

impl Budget {
    /// The most that a parity column may measure: the sum over stripes of the longest block.
    fn max_height(self, size: u64, code: Code) -> u64 {
        if code.m() == 0 {
            return size;
        }
        let even = size.div_ceil(code.k() as u64);
        let allowed = code.ideal_bytes(size) * (1.0 + self.extra);
        let checksums = allowed * 4.0 / block::FRAME_BYTES as f64;
        let stripes = even.div_ceil(FIXED_BLOCK_BYTES);
        let headers = stripes * code.width() as u64 * (block::HEADER_BYTES + 4);
        let manifests = self.manifest_bytes * (code.m() as u64 + 1);
        let for_parity = allowed - checksums - (size + headers + manifests) as f64;
        match (for_parity / code.m() as f64) as u64 {
            height if height >= even => height,
            // So small a file is over budget however it is cut; cutting it up would gain nothing.
            _ => even + DISK_PAGE_BYTES,
        }
    }
}

impl Plan {
    /// Packs an object. `chunks` must lie inside it without overlap, and is empty for other files.
    pub fn new(size: u64, chunks: &[Chunk], code: Code, layout: Layout, budget: Budget) -> Self {
        let max_height = budget.max_height(size, code);
        let packed = match layout {
            _ if chunks.is_empty() => None,
            Layout::Fixed => None,
            Layout::Chunks => fusion::pack(size, chunks, code.k(), max_height),
            Layout::Auto => Some(auto::pack(size, chunks, code.k(), max_height)),
        };
        match packed {
            Some(bins) => Self::from_runs(code, layout, bins.into_runs()),
            None => Self::from_runs(code, Layout::Fixed, fixed_runs(size, code.k() as u64)),
        }
    }
}

/// Full stripes, then a last one shared out evenly so that it needs no padding.
fn fixed_runs(size: u64, k: u64) -> Vec<Run> {
    let full_block = FIXED_BLOCK_BYTES.max(size.div_ceil(k * MAX_STRIPES));
    let mut runs = Vec::new();
    let mut left = size;
    while left > 0 {
        let block = full_block.min(left.div_ceil(k));
        for _ in 0..k {
            let len = block.min(left);
            runs.push(Run { len, slot: runs.len() as u32 });
            left -= len;
        }
    }
    runs.retain(|run| run.len > 0);
    runs
}

/// The bytes outside every chunk: magic numbers, indexes, Bloom filters and the footer.
fn gaps(size: u64, chunks: &[Chunk]) -> Vec<Range<u64>> {
    let mut ranges: Vec<_> = chunks.iter().map(|chunk| chunk.range.clone()).collect();
    ranges.sort_by_key(|range| range.start);
    ranges.push(size..size);
    let mut gaps = Vec::new();
    let mut covered = 0;
    for range in ranges {
        if range.start > covered {
            gaps.push(covered..range.start);
        }
        covered = range.end;
    }
    gaps
}

fn len(range: &Range<u64>) -> u64 {
    range.end - range.start
}

impl FromStr for Layout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "fixed" => Ok(Self::Fixed),
            "chunks" => Ok(Self::Chunks),
            "auto" => Ok(Self::Auto),
            _ => Err(format!("the layouts are auto, chunks and fixed, not {text:?}")),
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Fixed => "fixed",
            Self::Chunks => "chunks",
            Self::Auto => "auto",
        })
    }
}

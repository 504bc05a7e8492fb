//! A finished packing, and the lookups between object offsets and block offsets.

use std::ops::Range;

use super::{Layout, MAX_STRIPES};
use crate::{Code, block};

/// The next `len` bytes of the object go to the end of data block `slot` (stripe × k + index).
///
/// A list of runs cannot leave a hole or an overlap, which is why it is the stored form.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) len: u64,
    pub(crate) slot: u32,
}

/// Bytes that are consecutive both in the object and in one data block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub object_offset: u64,
    pub len: u64,
    pub stripe: u32,
    pub index: u32,
    pub block_offset: u64,
}

impl Segment {
    pub fn block_range(&self) -> Range<u64> {
        self.block_offset..self.block_offset + self.len
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    code: Code,
    layout: Layout,
    /// In object order, covering every byte once.
    segments: Vec<Segment>,
    /// By slot, for whole stripes.
    data_lengths: Vec<u64>,
}

impl Plan {
    pub(super) fn from_runs(code: Code, layout: Layout, runs: Vec<Run>) -> Self {
        let k = code.k() as u32;
        let stripes = runs.iter().map(|run| run.slot / k + 1).max().unwrap_or(0);
        let mut data_lengths = vec![0; (stripes * k) as usize];
        let mut segments: Vec<Segment> = Vec::new();
        let mut object_offset = 0;
        for Run { len, slot } in runs {
            let (stripe, index) = (slot / k, slot % k);
            let block_offset = data_lengths[slot as usize];
            match segments.last_mut() {
                Some(last) if (last.stripe, last.index) == (stripe, index) => last.len += len,
                _ => segments.push(Segment { object_offset, len, stripe, index, block_offset }),
            }
            data_lengths[slot as usize] += len;
            object_offset += len;
        }
        Self { code, layout, segments, data_lengths }
    }

    pub(crate) fn from_stored(code: Code, layout: Layout, runs: Vec<Run>) -> Result<Self, String> {
        let slots = MAX_STRIPES * code.k() as u64;
        let size = runs.iter().try_fold(0u64, |size, run| {
            size.checked_add(run.len).filter(|_| run.len > 0 && u64::from(run.slot) < slots)
        });
        match size {
            Some(0..=block::MAX_BLOCK_BYTES) => Ok(Self::from_runs(code, layout, runs)),
            _ => Err("a segment is out of bounds".into()),
        }
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = Run> {
        let k = self.code.k() as u32;
        self.segments.iter().map(move |e| Run { len: e.len, slot: e.stripe * k + e.index })
    }

    pub fn code(&self) -> Code {
        self.code
    }

    /// The layout really used, which is `Fixed` after a fallback.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn size(&self) -> u64 {
        self.segments.last().map_or(0, |last| last.object_offset + last.len)
    }

    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    pub fn stripes(&self) -> u32 {
        (self.data_lengths.len() / self.code.k()) as u32
    }

    /// The lengths of a stripe's k+m blocks. Parity is as long as the longest data block.
    pub fn block_lengths(&self, stripe: u32) -> Vec<u64> {
        let k = self.code.k();
        let mut lengths = self.data_lengths[stripe as usize * k..][..k].to_vec();
        let height = lengths.iter().copied().max().unwrap_or(0);
        lengths.resize(self.code.width(), height);
        lengths
    }

    /// Bytes of all block files.
    pub fn block_file_bytes(&self) -> u64 {
        (0..self.stripes()).flat_map(|s| self.block_lengths(s)).map(block::file_bytes).sum()
    }

    /// The pieces of `range`, in order.
    pub fn locate(&self, range: Range<u64>) -> impl Iterator<Item = Segment> {
        let first = self.segments.partition_point(|e| e.object_offset + e.len <= range.start);
        self.segments[first..].iter().map_while(move |segment| {
            let start = segment.object_offset.max(range.start);
            let end = (segment.object_offset + segment.len).min(range.end);
            (start < end).then(|| Segment {
                object_offset: start,
                len: end - start,
                block_offset: segment.block_offset + (start - segment.object_offset),
                ..*segment
            })
        })
    }

    /// Where `range` is, if one block holds all of it.
    pub fn whole(&self, range: Range<u64>) -> Option<Segment> {
        let len = range.end - range.start;
        self.locate(range).next().filter(|segment| segment.len == len)
    }
}

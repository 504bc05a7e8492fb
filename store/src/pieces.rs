//! Cutting a range of bytes into pieces.

use std::ops::Range;

pub(crate) fn split(range: Range<u64>, piece_bytes: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(piece_bytes as usize).map(move |start| start..end.min(start + piece_bytes))
}

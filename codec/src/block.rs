//! The file that holds a block: a header, then frames that each end in their own checksum.
//!
//! A checksum also covers the block's name and the frame's position, so a frame that turns up in
//! the wrong file or the wrong place fails like a damaged one.

use std::ops::Range;

use crate::envelope::Format;
use crate::{BlockId, FormatError};

const FORMAT: Format = Format { name: "block", magic: *b"FACB", version: 1 };
const CHECKSUM_BYTES: u64 = 4;
const STORED_FRAME_BYTES: u64 = FRAME_BYTES + CHECKSUM_BYTES;

pub const HEADER_BYTES: u64 = 18;
/// Block bytes under one checksum: the least that a read must verify.
pub const FRAME_BYTES: u64 = 16 << 10;
/// Far above any planned block, and low enough that offset arithmetic cannot overflow.
pub const MAX_BLOCK_BYTES: u64 = 1 << 48;

/// Size of the file for a block of `len` bytes. An empty block has no file.
pub fn file_bytes(len: u64) -> u64 {
    if len == 0 { 0 } else { HEADER_BYTES + len + len.div_ceil(FRAME_BYTES) * CHECKSUM_BYTES }
}

pub fn header(len: u64) -> Vec<u8> {
    let mut header = FORMAT.magic.to_vec();
    header.extend(FORMAT.version.to_le_bytes());
    header.extend(len.to_le_bytes());
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header
}

/// The block length that a header declares.
pub fn parse_header(header: &[u8]) -> Result<u64, FormatError> {
    let Some((&[a, b, c, d, low, high, ref len @ ..], checksum)) = header.split_first_chunk::<14>()
    else {
        return Err(FORMAT.damaged("header cut short"));
    };
    if crc32fast::hash(&header[..14]).to_le_bytes() != checksum {
        return Err(FORMAT.damaged("header checksum mismatch"));
    }
    FORMAT.check(&[a, b, c, d], u16::from_le_bytes([low, high]))?;
    let len = u64::from_le_bytes(*len);
    if len > MAX_BLOCK_BYTES {
        return Err(FORMAT.damaged("impossible length"));
    }
    Ok(len)
}

/// Appends to `file` the frames for `data`, which starts at the frame boundary `offset`.
pub fn append_frames(file: &mut Vec<u8>, block: BlockId, offset: u64, data: &[u8]) {
    file.reserve(file_bytes(data.len() as u64) as usize);
    for (number, frame) in (offset / FRAME_BYTES..).zip(data.chunks(FRAME_BYTES as usize)) {
        file.extend_from_slice(frame);
        file.extend(checksum(block, number, frame));
    }
}

/// The part of the file whose frames cover `range` of a block of `len` bytes.
pub fn file_range(range: &Range<u64>, len: u64) -> Range<u64> {
    let start = HEADER_BYTES + range.start / FRAME_BYTES * STORED_FRAME_BYTES;
    let end = HEADER_BYTES + range.end.div_ceil(FRAME_BYTES) * STORED_FRAME_BYTES;
    start..end.min(file_bytes(len)).max(start)
}

/// Verifies `frames`, read from [`file_range`], and leaves just the bytes of `range`.
pub fn unframe(
    mut frames: Vec<u8>,
    block: BlockId,
    range: &Range<u64>,
) -> Result<Vec<u8>, FormatError> {
    let mut kept = 0;
    let starts = (0..frames.len()).step_by(STORED_FRAME_BYTES as usize);
    for (number, start) in (range.start / FRAME_BYTES..).zip(starts) {
        let stored = &frames[start..frames.len().min(start + STORED_FRAME_BYTES as usize)];
        let Some((data, _)) = stored
            .split_last_chunk()
            .filter(|(data, stated)| checksum(block, number, data) == **stated)
        else {
            return Err(FORMAT.damaged(format!("checksum mismatch in frame {number}")));
        };
        let frame_offset = number * FRAME_BYTES;
        let from = (range.start.saturating_sub(frame_offset) as usize).min(data.len());
        let to = range.end.saturating_sub(frame_offset).clamp(from as u64, data.len() as u64);
        frames.copy_within(start + from..start + to as usize, kept);
        kept += to as usize - from;
    }
    if kept as u64 != range.end - range.start {
        return Err(FORMAT.damaged("file cut short"));
    }
    frames.truncate(kept);
    Ok(frames)
}

fn checksum(block: BlockId, frame_number: u64, data: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(block.object.as_bytes());
    hasher.update(&block.stripe.to_le_bytes());
    hasher.update(&block.index.to_le_bytes());
    hasher.update(&frame_number.to_le_bytes());
    hasher.update(data);
    hasher.finalize().to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ObjectId;

    const BLOCK: BlockId = BlockId { object: ObjectId::from_bytes([7; 16]), stripe: 1, index: 2 };
    const F: u64 = FRAME_BYTES;

    fn stored(len: u64) -> (Vec<u8>, Vec<u8>) {
        let data: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
        let mut file = header(len);
        append_frames(&mut file, BLOCK, 0, &data);
        (data, file)
    }

    fn read(file: &[u8], block: BlockId, range: Range<u64>) -> Result<Vec<u8>, FormatError> {
        let at = file_range(&range, parse_header(&file[..HEADER_BYTES as usize])?);
        let frames = &file[at.start as usize..file.len().min(at.end as usize)];
        unframe(frames.to_vec(), block, &range)
    }

    #[test]
    fn ranges_around_every_boundary() {
        for len in [1, F - 1, F, F + 1, 3 * F] {
            let (data, file) = stored(len);
            assert_eq!(file.len() as u64, file_bytes(len));
            let marks = [0, 1, F - 1, F, F + 1, 2 * F, len - 1, len];
            for (start, end) in marks.iter().flat_map(|&a| marks.map(|b| (a, b))) {
                if start < end && end <= len {
                    let expected = &data[start as usize..end as usize];
                    assert_eq!(read(&file, BLOCK, start..end).unwrap(), expected);
                }
            }
        }
    }

    #[test]
    fn damage_spoils_only_its_own_frame() {
        let (_, mut file) = stored(3 * F);
        file[(HEADER_BYTES + F + 100) as usize] ^= 1;
        assert!(read(&file, BLOCK, 0..F).is_ok());
        assert!(read(&file, BLOCK, 2 * F..3 * F).is_ok());
        assert!(read(&file, BLOCK, F - 1..F + 1).is_err());
    }

    #[test]
    fn a_cut_or_misplaced_file_is_damaged() {
        let (_, file) = stored(2 * F);
        assert!(read(&file, BlockId { index: 3, ..BLOCK }, 0..1).is_err());
        for cut in [1, 4, 5, STORED_FRAME_BYTES as usize] {
            assert!(read(&file[..file.len() - cut], BLOCK, 0..2 * F).is_err());
        }
    }
}

//! The file that holds a block: a header, then frames that each end in their own checksum, or in
//! their AES-GCM tag if they are encrypted.
//!
//! Either also covers the block's name and the frame's position, so a frame that turns up in the
//! wrong file or the wrong place fails like a damaged one.

use std::ops::Range;

use ring::aead::{Aad, LessSafeKey, Nonce};

use crate::envelope::Format;
use crate::{BlockId, FormatError, Keyring};

/// What a kind of file adds to a block's bytes.
struct Framing {
    format: Format,
    header_bytes: u64,
    check_bytes: u64,
}

const CLEAR: Framing = Framing {
    format: Format { name: "block", magic: *b"FACB", version: 1 },
    header_bytes: HEADER_BYTES,
    check_bytes: 4,
};
const SEALED: Framing = Framing {
    format: Format { name: "encrypted block", magic: *b"FACS", version: 1 },
    header_bytes: MAX_HEADER_BYTES,
    check_bytes: 16,
};

/// Of a file in the clear.
pub(crate) const HEADER_BYTES: u64 = 18;
pub const MAX_HEADER_BYTES: u64 = 34;
/// Block bytes under one checksum: the least that a read must verify.
pub const FRAME_BYTES: u64 = 16 << 10;
/// Far above any planned block, and low enough that a frame's number fits its part of a nonce.
pub const MAX_BLOCK_BYTES: u64 = FRAME_BYTES << 32;

impl Framing {
    fn file_bytes(&self, len: u64) -> u64 {
        let checks = len.div_ceil(FRAME_BYTES) * self.check_bytes;
        if len == 0 { 0 } else { self.header_bytes + len + checks }
    }
}

/// Size of the file in the clear for a block of `len` bytes. An empty block has no file.
pub fn file_bytes(len: u64) -> u64 {
    CLEAR.file_bytes(len)
}

/// Whether a file of this size can hold a block of `len` bytes, encrypted or not.
pub fn fits(file_bytes: u64, len: u64) -> bool {
    [CLEAR, SEALED].iter().any(|framing| framing.file_bytes(len) == file_bytes)
}

/// One block's file, as its header describes it.
pub struct BlockFile {
    block: BlockId,
    len: u64,
    seal: Option<Seal>,
}

struct Seal {
    key_id: u64,
    key: LessSafeKey,
    /// Random for each file, so that no two share a nonce.
    salt: u64,
}

impl BlockFile {
    /// Encrypted if there are `keys`. `salt` must then be new for each file.
    pub fn new(block: BlockId, len: u64, keys: &Keyring, salt: u64) -> Result<Self, FormatError> {
        let seal = keys.current().map(|key_id| Seal::new(block, keys, key_id, salt));
        Ok(Self { block, len, seal: seal.transpose()? })
    }

    /// `head` is the file's first [`MAX_HEADER_BYTES`], or all of it.
    pub fn parse(block: BlockId, head: &[u8], keys: &Keyring) -> Result<Self, FormatError> {
        let Framing { format, header_bytes, .. } =
            if head.starts_with(&SEALED.format.magic) { SEALED } else { CLEAR };
        let header = head.get(..header_bytes as usize).and_then(<[u8]>::split_last_chunk);
        let (covered, checksum) = header.ok_or_else(|| format.damaged("header cut short"))?;
        if crc32fast::hash(covered).to_le_bytes() != *checksum {
            return Err(format.damaged("header checksum mismatch"));
        }
        format.check(&covered[..4], u16::from_le_bytes([covered[4], covered[5]]))?;
        let numbers: Vec<_> =
            covered[6..].as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        let (len, seal) = match numbers[..] {
            [len @ 0..=MAX_BLOCK_BYTES] => (len, None),
            [len @ 0..=MAX_BLOCK_BYTES, key_id, salt] => {
                (len, Some(Seal::new(block, keys, key_id, salt)?))
            }
            _ => return Err(format.damaged("impossible length")),
        };
        Ok(Self { block, len, seal })
    }

    pub fn block_bytes(&self) -> u64 {
        self.len
    }

    fn framing(&self) -> Framing {
        if self.seal.is_some() { SEALED } else { CLEAR }
    }

    /// What goes into the file for `data`, which starts at the frame boundary `offset`, and where.
    pub fn frame(&self, offset: u64, data: &[u8]) -> (u64, Vec<u8>) {
        let framing = self.framing();
        let mut file = Vec::with_capacity(framing.file_bytes(data.len() as u64) as usize);
        if offset == 0 {
            file.extend(framing.format.magic);
            file.extend(framing.format.version.to_le_bytes());
            let of_seal = self.seal.iter().flat_map(|seal| [seal.key_id, seal.salt]);
            file.extend([self.len].into_iter().chain(of_seal).flat_map(u64::to_le_bytes));
            file.extend(crc32fast::hash(&file).to_le_bytes());
        }
        for (number, frame) in (offset / FRAME_BYTES..).zip(data.chunks(FRAME_BYTES as usize)) {
            let start = file.len();
            file.extend_from_slice(frame);
            let Some(seal) = &self.seal else {
                file.extend(self.checksum(number, frame));
                continue;
            };
            let (nonce, frame) = (seal.nonce(number), &mut file[start..]);
            let tag = seal.key.seal_in_place_separate_tag(nonce, self.context(), frame);
            file.extend_from_slice(tag.expect("a frame is short").as_ref());
        }
        (framing.file_bytes(offset), file)
    }

    /// The part of the file whose frames cover `range` of the block.
    pub fn file_range(&self, range: &Range<u64>) -> Range<u64> {
        let framing = self.framing();
        let at = |frame: u64| framing.header_bytes + frame * (FRAME_BYTES + framing.check_bytes);
        let (start, end) = (at(range.start / FRAME_BYTES), at(range.end.div_ceil(FRAME_BYTES)));
        start..end.min(framing.file_bytes(self.len)).max(start)
    }

    /// Verifies `frames`, read from [`Self::file_range`], and leaves just the bytes of `range`.
    pub fn unframe(&self, mut frames: Vec<u8>, range: &Range<u64>) -> Result<Vec<u8>, FormatError> {
        let Framing { format, check_bytes, .. } = self.framing();
        let (step, total, mut kept) = ((FRAME_BYTES + check_bytes) as usize, frames.len(), 0);
        for (number, start) in (range.start / FRAME_BYTES..).zip((0..total).step_by(step)) {
            let Some(len) = self.verify(number, &mut frames[start..total.min(start + step)]) else {
                return Err(format.damaged(format!("checksum mismatch in frame {number}")));
            };
            let frame_offset = number * FRAME_BYTES;
            let from = (range.start.saturating_sub(frame_offset) as usize).min(len);
            let to = range.end.saturating_sub(frame_offset).clamp(from as u64, len as u64) as usize;
            frames.copy_within(start + from..start + to, kept);
            kept += to - from;
        }
        if kept as u64 != range.end - range.start {
            return Err(format.damaged("file cut short"));
        }
        frames.truncate(kept);
        Ok(frames)
    }

    /// Leaves a sound frame's bytes at the start of `stored`, and returns how many they are.
    fn verify(&self, number: u64, stored: &mut [u8]) -> Option<usize> {
        let Some(seal) = &self.seal else {
            let (data, stated) = stored.split_last_chunk()?;
            return (self.checksum(number, data) == *stated).then_some(data.len());
        };
        Some(seal.key.open_in_place(seal.nonce(number), self.context(), stored).ok()?.len())
    }

    fn checksum(&self, frame_number: u64, data: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(self.block.object.as_bytes());
        hasher.update(&self.block.stripe.to_le_bytes());
        hasher.update(&self.block.index.to_le_bytes());
        hasher.update(&frame_number.to_le_bytes());
        hasher.update(data);
        hasher.finalize().to_le_bytes()
    }

    /// The key already stands for the object, and the nonce for the frame.
    fn context(&self) -> Aad<[u8; 16]> {
        let place = u128::from(self.block.stripe) | u128::from(self.block.index) << 32;
        Aad::from((place | u128::from(self.len) << 64).to_le_bytes())
    }
}

impl Seal {
    fn new(block: BlockId, keys: &Keyring, key_id: u64, salt: u64) -> Result<Self, FormatError> {
        Ok(Self { key_id, key: keys.object_key(key_id, "block", block.object)?, salt })
    }

    fn nonce(&self, frame_number: u64) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&self.salt.to_le_bytes());
        nonce[8..].copy_from_slice(&(frame_number as u32).to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MasterKeys, ObjectId};

    const BLOCK: BlockId = BlockId { object: ObjectId::from_bytes([7; 16]), stripe: 1, index: 2 };
    const F: u64 = FRAME_BYTES;

    fn without_and_with_keys() -> [Keyring; 2] {
        let master = MasterKeys::new([1; 32], []);
        [Keyring::default(), master.open(&master.rewrap(&[]).unwrap()).unwrap()]
    }

    fn stored(len: u64, keys: &Keyring) -> (Vec<u8>, Vec<u8>) {
        let data: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
        let (writer, mut file) = (BlockFile::new(BLOCK, len, keys, 5).unwrap(), Vec::new());
        for (offset, piece) in (0..).step_by(2 * F as usize).zip(data.chunks(2 * F as usize)) {
            let (at, bytes) = writer.frame(offset, piece);
            assert_eq!(at, file.len() as u64);
            file.extend(bytes);
        }
        (data, file)
    }

    fn read(
        (file, keys): (&[u8], &Keyring),
        block: BlockId,
        range: Range<u64>,
    ) -> Result<Vec<u8>, FormatError> {
        let reader = BlockFile::parse(block, file, keys)?;
        let at = reader.file_range(&range);
        reader.unframe(file[at.start as usize..file.len().min(at.end as usize)].to_vec(), &range)
    }

    #[test]
    fn ranges_around_every_boundary() {
        for keys in &without_and_with_keys() {
            for len in [1, F - 1, F, F + 1, 3 * F] {
                let (data, file) = stored(len, keys);
                assert!(fits(file.len() as u64, len));
                let marks = [0, 1, F - 1, F, F + 1, 2 * F, len - 1, len];
                for (start, end) in marks.iter().flat_map(|&a| marks.map(|b| (a, b))) {
                    if start < end && end <= len {
                        let expected = &data[start as usize..end as usize];
                        assert_eq!(read((&file, keys), BLOCK, start..end).unwrap(), expected);
                    }
                }
            }
        }
    }

    #[test]
    fn damage_spoils_only_its_own_frame() {
        for keys in &without_and_with_keys() {
            let (_, mut file) = stored(3 * F, keys);
            file[(HEADER_BYTES + F + 100) as usize] ^= 1;
            assert!(read((&file, keys), BLOCK, 0..F).is_ok());
            assert!(read((&file, keys), BLOCK, 2 * F..3 * F).is_ok());
            assert!(read((&file, keys), BLOCK, F - 1..F + 1).is_err());
        }
    }

    #[test]
    fn a_cut_or_misplaced_file_is_damaged() {
        for keys in &without_and_with_keys() {
            let (_, file) = stored(2 * F, keys);
            let of_another = BlockId { object: ObjectId::from_bytes([8; 16]), ..BLOCK };
            for block in [BlockId { index: 3, ..BLOCK }, BlockId { stripe: 0, ..BLOCK }, of_another]
            {
                assert!(read((&file, keys), block, 0..1).is_err());
            }
            for cut in [1, 4, 5, F as usize + 4, F as usize + 16] {
                assert!(read((&file[..file.len() - cut], keys), BLOCK, 0..2 * F).is_err());
            }
        }
    }

    #[test]
    fn a_missing_key_is_not_taken_for_damage() {
        let [none, keys] = without_and_with_keys();
        let (data, file) = stored(F, &keys);
        assert!(!file.windows(16).any(|window| *window == data[..16]));
        assert!(matches!(read((&file, &none), BLOCK, 0..1), Err(FormatError::Locked { .. })));
        assert_eq!(read((&stored(F, &none).1, &keys), BLOCK, 0..F).unwrap(), data);
    }
}

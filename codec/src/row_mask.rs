//! A set of rows of one row group: plain bits in memory, compressed on the wire.

use std::ops::Range;

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::{BooleanBuffer, Buffer};
use roaring::RoaringBitmap;

use crate::FormatError;

const ALL: u8 = 0;
const ROARING: u8 = 1;
const ROARING_INVERTED: u8 = 2;
const BITS: u8 = 3;

#[derive(Clone, Debug, PartialEq)]
pub struct RowMask {
    bits: BooleanBuffer,
    count: usize,
}

impl From<BooleanBuffer> for RowMask {
    fn from(bits: BooleanBuffer) -> Self {
        Self { count: bits.count_set_bits(), bits }
    }
}

impl RowMask {
    pub fn all(rows: usize) -> Self {
        Self { bits: BooleanBuffer::new_set(rows), count: rows }
    }

    pub fn none(rows: usize) -> Self {
        Self { bits: BooleanBuffer::new_unset(rows), count: 0 }
    }

    pub fn bits(&self) -> &BooleanBuffer {
        &self.bits
    }

    /// Rows in the row group, selected or not.
    pub fn rows(&self) -> usize {
        self.bits.len()
    }

    /// Selected rows.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn is_all(&self) -> bool {
        self.count == self.rows()
    }

    pub fn any_in(&self, rows: Range<usize>) -> bool {
        self.bits.slice(rows.start, rows.len()).set_indices().next().is_some()
    }

    pub fn and(&self, other: &Self) -> Self {
        (&self.bits & &other.bits).into()
    }

    pub fn or(&self, other: &Self) -> Self {
        (&self.bits | &other.bits).into()
    }

    /// Only the first `limit` selected rows.
    pub fn first(&self, limit: usize) -> Self {
        if limit >= self.count {
            return self.clone();
        }
        self.scatter(&BooleanBuffer::new_set(limit))
    }

    /// The selected rows that `verdicts`, one bit for each in order, keeps. Rows past its end go.
    pub fn scatter(&self, verdicts: &BooleanBuffer) -> Self {
        if self.is_all() && verdicts.len() == self.rows() {
            return verdicts.clone().into();
        }
        let mut kept = verdicts.set_indices().peekable();
        let mut before = 0;
        let words = self.bits.bit_chunks().iter_padded().map(|word| {
            let (mut rest, mut skipped, mut result) = (word, before, 0);
            before += word.count_ones() as usize;
            while let Some(position) = kept.next_if(|&position| position < before) {
                (skipped..position).for_each(|_| rest &= rest - 1);
                skipped = position;
                result |= rest & rest.wrapping_neg();
            }
            result
        });
        BooleanBuffer::new(Buffer::from_vec(words.collect::<Vec<u64>>()), 0, self.rows()).into()
    }

    /// Only the rows in `range`, numbered from its start.
    pub fn slice(&self, range: Range<usize>) -> Self {
        let bits = self.bits.slice(range.start, range.len());
        if self.is_all() { Self { bits, count: range.len() } } else { bits.into() }
    }

    /// Where the next `count` selected rows from `start` on end, or the last row if there are fewer.
    pub fn end_of_next(&self, start: usize, mut count: usize) -> usize {
        if self.is_all() {
            return self.rows().min(start + count);
        }
        let rest = self.bits.slice(start, self.rows() - start);
        for (number, mut word) in rest.bit_chunks().iter_padded().enumerate() {
            if let Some(more @ 1..) = count.checked_sub(word.count_ones() as usize) {
                count = more;
                continue;
            }
            (1..count).for_each(|_| word &= word - 1);
            return start + number * 64 + word.trailing_zeros() as usize + 1;
        }
        self.rows()
    }

    /// About the length of [`Self::encode`], found far more cheaply.
    pub fn encoded_bytes(&self) -> u64 {
        let rarer = self.count.min(self.rows() - self.count);
        if rarer == 0 {
            return 1;
        }
        let starts = |word: u64| (word & !(word << 1)).count_ones() as usize;
        let words = self.bits.bit_chunks().iter_padded();
        let runs: usize = words.filter(|&word| word != u64::MAX).map(starts).sum();
        (self.rows() / 8).min(2 * rarer).min(4 * runs) as u64 + 16
    }

    pub fn encode(&self) -> Vec<u8> {
        if self.is_all() {
            return vec![ALL];
        }
        let (tag, sparse) = if self.count * 2 > self.rows() {
            (ROARING_INVERTED, !&self.bits)
        } else {
            (ROARING, self.bits.clone())
        };
        let mut roaring = RoaringBitmap::from_lsb0_bytes(0, &packed(&sparse));
        roaring.optimize();
        if roaring.serialized_size() >= self.rows().div_ceil(8) {
            return [&[BITS][..], &packed(&self.bits)].concat();
        }
        let mut encoded = vec![tag];
        roaring.serialize_into(&mut encoded).expect("a Vec takes any write");
        encoded
    }

    pub fn decode(encoded: &[u8], rows: usize) -> Result<Self, FormatError> {
        let damaged = |cause: &dyn std::fmt::Display| FormatError::damaged("row bitmap", cause);
        match encoded {
            [ALL] => Ok(Self::all(rows)),
            [BITS, bytes @ ..] if bytes.len() == rows.div_ceil(8) => {
                Ok(BooleanBuffer::new(Buffer::from(bytes), 0, rows).into())
            }
            [tag @ (ROARING | ROARING_INVERTED), bytes @ ..] => {
                let roaring = RoaringBitmap::deserialize_from(bytes).map_err(|e| damaged(&e))?;
                if roaring.max().is_some_and(|last| last as usize >= rows) {
                    return Err(damaged(&"row past the end of its row group"));
                }
                let mut bits = BooleanBufferBuilder::new(rows);
                bits.append_n(rows, *tag == ROARING_INVERTED);
                roaring.iter().for_each(|row| bits.set_bit(row as usize, *tag == ROARING));
                Ok(bits.finish().into())
            }
            _ => Err(damaged(&"unknown form")),
        }
    }
}

/// The bits from bit 0 of byte 0, with the spare bits of the last byte cleared.
fn packed(bits: &BooleanBuffer) -> Vec<u8> {
    let mut bytes = bits.sliced()[..bits.len().div_ceil(8)].to_vec();
    if let (Some(last), used @ 1..) = (bytes.last_mut(), bits.len() % 8) {
        *last &= (1 << used) - 1;
    }
    bytes
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn random(rng: &mut StdRng, rows: usize, share: f64) -> RowMask {
        BooleanBuffer::from_iter((0..rows + 3).map(|_| rng.random_bool(share)))
            .slice(3, rows)
            .into()
    }

    #[test]
    fn round_trips_and_never_outgrows_plain_bits() {
        let mut rng = StdRng::seed_from_u64(2);
        for rows in [1, 7, 8, 9, 1000, 70_001] {
            for share in [0.0, 0.001, 0.01, 0.5, 0.99, 1.0] {
                let mask = random(&mut rng, rows, share);
                let encoded = mask.encode();
                assert!(encoded.len() <= rows.div_ceil(8) + 1);
                assert_eq!(RowMask::decode(&encoded, rows).unwrap(), mask);
            }
        }
        for share in [0.001, 0.999] {
            assert!(random(&mut rng, 100_000, share).encode().len() < 400);
        }
    }

    #[test]
    fn positions_count_among_the_selected_rows() {
        let mut rng = StdRng::seed_from_u64(3);
        for share in [0.0, 0.1, 0.9, 1.0] {
            let (a, b) = (random(&mut rng, 999, share), random(&mut rng, 999, 0.5));
            let verdicts = a.bits().set_indices().map(|row| b.bits().value(row)).collect();
            assert_eq!(a.scatter(&verdicts), a.and(&b));
            let tenth = a.bits().set_indices().filter(|&row| row >= 70).nth(9);
            assert_eq!(a.end_of_next(70, 10), tenth.map_or(999, |row| row + 1));
            assert!(a.first(10).bits().set_indices().eq(a.bits().set_indices().take(10)));
        }
    }

    #[test]
    fn bad_bytes_are_errors() {
        let sparse = random(&mut StdRng::seed_from_u64(4), 10_000, 0.01).encode();
        for bad in [&[][..], &[9], &[BITS, 1], &sparse[..20], &sparse] {
            assert!(RowMask::decode(bad, 100).is_err());
        }
    }
}

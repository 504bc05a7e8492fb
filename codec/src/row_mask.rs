//! A set of rows of one row group: plain bits in memory, compressed on the wire.

use std::ops::Range;

use arrow::array::{AsArray, BooleanArray, BooleanBufferBuilder};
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
        let mut bits = BooleanBufferBuilder::new(self.rows());
        let mut used = 0;
        for (start, end) in self.bits.set_slices() {
            let run = (end - start).min(verdicts.len() - used);
            bits.append_n(start - bits.len(), false);
            bits.append_buffer(&verdicts.slice(used, run));
            used += run;
            if used == verdicts.len() {
                break;
            }
        }
        bits.append_n(self.rows() - bits.len(), false);
        bits.finish().into()
    }

    /// For each selected row in order, whether `other` holds it.
    pub fn gather(&self, other: &Self) -> BooleanBuffer {
        let array = |mask: &Self| BooleanArray::new(mask.bits.clone(), None);
        let gathered = arrow::compute::filter(&array(other), &array(self));
        gathered.expect("masks of one row group").as_boolean().values().clone()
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
    fn scatter_undoes_gather() {
        let mut rng = StdRng::seed_from_u64(3);
        for share in [0.0, 0.1, 0.9, 1.0] {
            let (a, b) = (random(&mut rng, 999, share), random(&mut rng, 999, 0.5));
            assert_eq!(a.scatter(&a.gather(&b)), a.and(&b));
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

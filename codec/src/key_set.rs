//! The keys of a join's smaller side, for a scan to drop the rows that cannot match.
//!
//! A key is reduced to a 64-bit code: an integer is its own, and text is hashed. The set may hold
//! more than was put in, and never less.

use std::ops::RangeInclusive;

use arrow::array::{Array, AsArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{ArrowNativeType, DataType};
use twox_hash::XxHash64;

use crate::{FormatError, RowMask};

/// A bitmap of the codes' whole range is used up to this size, or this many bits for each key.
const SMALL_BITMAP_BITS: u64 = 1 << 23;
const BITMAP_BITS_PER_KEY: u64 = 64;
const MAX_BITMAP_BITS: u64 = 1 << 29;
/// With four bits of one word for each key, about 1 in 200 other keys passes.
const BLOOM_BITS_PER_KEY: usize = 16;

const BITMAP: u8 = 0;
const BLOOM: u8 = 1;

#[derive(Clone, Debug)]
pub struct KeySet {
    /// Holds every code.
    range: RangeInclusive<i64>,
    members: Members,
}

#[derive(Clone, Debug)]
enum Members {
    /// A bit for each code of the range.
    Bitmap(RowMask),
    /// A power of two of words.
    Bloom(std::sync::Arc<[u64]>),
}

/// What to do with an array's codes, compiled for each way of making them.
trait Visit {
    type Output;
    fn visit(self, len: usize, code: impl Fn(usize) -> i64) -> Self::Output;
}

fn with_codes<V: Visit>(array: &dyn Array, visitor: V) -> Option<V::Output> {
    fn numbers<T: ArrowNativeType, V: Visit>(
        array: &dyn Array,
        visitor: V,
        code: impl Fn(T) -> i64,
    ) -> V::Output {
        let data = array.to_data();
        let values = &data.buffer::<T>(0)[..array.len()];
        visitor.visit(values.len(), |at| code(values[at]))
    }
    use DataType::*;
    let hash = |bytes: &[u8]| XxHash64::oneshot(0, bytes) as i64;
    Some(match array.data_type() {
        Int8 => numbers::<i8, V>(array, visitor, i64::from),
        Int16 => numbers::<i16, V>(array, visitor, i64::from),
        Int32 | Date32 => numbers::<i32, V>(array, visitor, i64::from),
        Int64 | Timestamp(..) => numbers::<i64, V>(array, visitor, |code| code),
        UInt8 => numbers::<u8, V>(array, visitor, i64::from),
        UInt16 => numbers::<u16, V>(array, visitor, i64::from),
        UInt32 => numbers::<u32, V>(array, visitor, i64::from),
        UInt64 => numbers::<u64, V>(array, visitor, u64::cast_signed),
        Decimal128(..) => numbers::<i128, V>(array, visitor, |value| value as i64),
        Utf8 => {
            let texts = array.as_string::<i32>();
            visitor.visit(texts.len(), |at| hash(texts.value(at).as_bytes()))
        }
        Binary => {
            let blobs = array.as_binary::<i32>();
            visitor.visit(blobs.len(), |at| hash(blobs.value(at)))
        }
        _ => return None,
    })
}

impl KeySet {
    pub fn supports(data_type: &DataType) -> bool {
        Self::codes(&arrow::array::new_empty_array(data_type)).is_some()
    }

    /// Whether a column's bounds are also the bounds of its codes.
    pub fn keeps_order(data_type: &DataType) -> bool {
        (data_type.is_integer() && *data_type != DataType::UInt64) || data_type.is_temporal()
    }

    /// The codes of the values that are not NULL.
    pub fn codes(array: &dyn Array) -> Option<Vec<i64>> {
        struct Collect<'a>(&'a dyn Array);
        impl Visit for Collect<'_> {
            type Output = Vec<i64>;
            fn visit(self, len: usize, code: impl Fn(usize) -> i64) -> Vec<i64> {
                match self.0.nulls() {
                    Some(nulls) => nulls.valid_indices().map(code).collect(),
                    None => (0..len).map(code).collect(),
                }
            }
        }
        with_codes(array, Collect(array))
    }

    pub fn new(codes: &[i64]) -> Self {
        let first = codes.iter().copied().min().unwrap_or(0);
        let last = codes.iter().copied().max().unwrap_or(0);
        let affordable = (codes.len() as u64 * BITMAP_BITS_PER_KEY).max(SMALL_BITMAP_BITS);
        let members = if last.abs_diff(first) < affordable.min(MAX_BITMAP_BITS) {
            let mut bits = BooleanBufferBuilder::new(0);
            bits.append_n((last - first) as usize + 1, false);
            codes.iter().for_each(|code| bits.set_bit((code - first) as usize, true));
            Members::Bitmap(bits.finish().into())
        } else {
            let mut words = vec![0; (codes.len() * BLOOM_BITS_PER_KEY / 64).next_power_of_two()];
            for &code in codes {
                let (at, bits) = bloom_slot(code, words.len());
                words[at] |= bits;
            }
            Members::Bloom(words.into())
        };
        Self { range: first..=last, members }
    }

    /// The part that matters for codes in `range`, or `None` if it holds none of them.
    pub fn within(&self, range: RangeInclusive<i64>) -> Option<Self> {
        let first = *range.start().max(self.range.start());
        let last = *range.end().min(self.range.end());
        let members = match &self.members {
            _ if first > last => return None,
            Members::Bitmap(mask) => {
                let skipped = (first - self.range.start()) as usize;
                let part = BooleanBuffer::from_bits(
                    mask.bits().values(),
                    mask.bits().offset() + skipped,
                    (last - first) as usize + 1,
                );
                Members::Bitmap(Some(RowMask::from(part)).filter(|part| part.count() > 0)?)
            }
            bloom => bloom.clone(),
        };
        Some(Self { range: first..=last, members })
    }

    /// Which values may be in the set. NULL is in none.
    pub fn may_hold(&self, array: &dyn Array) -> BooleanBuffer {
        let held = with_codes(array, self).unwrap_or_else(|| BooleanBuffer::new_set(array.len()));
        array.nulls().map_or_else(|| held.clone(), |nulls| &held & nulls.inner())
    }

    /// About the length of [`Self::encode`].
    pub fn encoded_bytes(&self) -> u64 {
        match &self.members {
            Members::Bitmap(mask) => mask.encoded_bytes(),
            Members::Bloom(words) => size_of_val(&words[..]) as u64,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (tag, members) = match &self.members {
            Members::Bitmap(mask) => (BITMAP, mask.encode()),
            Members::Bloom(words) => (BLOOM, words.iter().flat_map(|w| w.to_le_bytes()).collect()),
        };
        [&self.range.start().to_le_bytes()[..], &self.range.end().to_le_bytes(), &[tag], &members]
            .concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let damaged = || FormatError::damaged("key set", "unknown form");
        let (first, rest) = bytes.split_first_chunk().ok_or_else(damaged)?;
        let (last, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        let (first, last) = (i64::from_le_bytes(*first), i64::from_le_bytes(*last));
        let members = match rest {
            [BITMAP, mask @ ..] if first <= last && last.abs_diff(first) < MAX_BITMAP_BITS => {
                Members::Bitmap(RowMask::decode(mask, (last - first) as usize + 1)?)
            }
            [BLOOM, words @ ..] if words.len() >= 8 && words.len().is_power_of_two() => {
                Members::Bloom(words.as_chunks().0.iter().map(|w| u64::from_le_bytes(*w)).collect())
            }
            _ => return Err(damaged()),
        };
        Ok(Self { range: first..=last, members })
    }
}

/// Says which codes may be in the set.
impl Visit for &KeySet {
    type Output = BooleanBuffer;
    fn visit(self, len: usize, code: impl Fn(usize) -> i64) -> BooleanBuffer {
        match &self.members {
            Members::Bitmap(mask) => {
                let (first, span) = (*self.range.start(), mask.rows() as u64);
                let bytes = mask.bits().sliced();
                let bytes = bytes.as_slice();
                BooleanBuffer::collect_bool(len, |at| {
                    let bit = code(at).wrapping_sub(first) as u64;
                    bit < span && bytes[bit as usize / 8] >> (bit % 8) & 1 == 1
                })
            }
            Members::Bloom(words) => BooleanBuffer::collect_bool(len, |at| {
                let (word, bits) = bloom_slot(code(at), words.len());
                words[word] & bits == bits
            }),
        }
    }
}

/// A code's word, and its bits there.
fn bloom_slot(code: i64, words: usize) -> (usize, u64) {
    let product = u128::from(code as u64 ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
    let hash = product as u64 ^ (product >> 64) as u64;
    let bit = |shift: u32| 1 << (hash >> shift & 63);
    (hash as usize & (words - 1), bit(40) | bit(46) | bit(52) | bit(58))
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, StringArray};
    use rand::prelude::*;

    use super::*;

    #[test]
    fn holds_every_key_and_few_others_in_any_part_and_after_the_wire() {
        let mut rng = StdRng::seed_from_u64(1);
        for (limit, most_false) in [(100_000, 0), (1 << 40, 60), (i64::MAX, 60)] {
            let mut even = || rng.random_range(-limit..limit) & !1;
            let keys: Vec<i64> = (0..3000).map(|_| even()).collect();
            let others: Int64Array = (0..3000).map(|_| even() + 1).collect();
            for range in [i64::MIN..=i64::MAX, -limit / 3..=limit / 7] {
                let sent = KeySet::new(&keys).within(range.clone()).unwrap().encode();
                let set = KeySet::decode(&sent).unwrap();
                let inside: Int64Array =
                    keys.iter().copied().filter(|k| range.contains(k)).collect();
                assert_eq!(set.may_hold(&inside).count_set_bits(), inside.len());
                assert!(set.may_hold(&others).count_set_bits() <= most_false);
                assert!(KeySet::decode(&sent[..sent.len() - 1]).is_err());
            }
        }
    }

    #[test]
    fn null_matches_nothing_and_an_empty_set_rules_out_every_range() {
        let texts = StringArray::from(vec![Some("a"), Some(""), None, Some("b")]);
        let set = KeySet::new(&KeySet::codes(&texts.slice(1, 3)).unwrap());
        assert_eq!(set.may_hold(&texts).iter().collect::<Vec<_>>(), [false, true, false, true]);
        assert!(KeySet::new(&[]).within(i64::MIN..=i64::MAX).is_none());
        assert!(KeySet::new(&[1, 9]).within(2..=8).is_none());
    }
}

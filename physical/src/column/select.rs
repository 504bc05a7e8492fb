//! Testing and picking rows of a [`Chunk`], on its keys wherever it has them.

use std::sync::OnceLock;

use arrow::array::{
    Array, ArrayRef, BooleanArray, BooleanBufferBuilder, NullBufferBuilder, UInt32Array,
    new_null_array,
};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::compute::{concat, filter, take};
use datafusion::common::Result;
use facstore_codec::RowMask;

use super::chunk::{Chunk, Part};
use super::page::{Keys, Piece, with_keys};

/// With fewer than one row in this many left, those rows are tested and not all.
pub(crate) const SPARSE: usize = 8;
/// An operator counts a slice's whole buffer as its own memory, so a small part is copied out.
const LONGEST_SLICED_PAGE: usize = 32 << 10;

/// A condition on one column: which of the open rows of an array pass.
pub(crate) trait Judge: Fn(ArrayRef, &BooleanBuffer) -> Result<BooleanBuffer> {}
impl<F: Fn(ArrayRef, &BooleanBuffer) -> Result<BooleanBuffer>> Judge for F {}

/// What one condition says of a dictionary's entries, or `None` if it fails for one of them.
#[derive(Debug, Default)]
pub(crate) struct Verdicts(OnceLock<Option<Vec<u8>>>);

impl Chunk {
    /// Which of the `open` rows from `start` on pass. `expected` is how many rows of the whole
    /// chunk are likely to be tested, which says whether testing the dictionary is less work.
    pub(crate) fn test(
        &self,
        (start, open): (usize, &RowMask),
        (verdicts, expected): (&Verdicts, usize),
        judge: impl Judge,
    ) -> Result<BooleanBuffer> {
        let judge_all =
            |array: ArrayRef| judge(array.clone(), &BooleanBuffer::new_set(array.len()));
        let mut passed = BooleanBufferBuilder::new(open.rows());
        self.visit(start, open, |part| {
            let (len, rows) = (part.rows.rows(), &part.rows);
            let is_sparse = rows.count() * SPARSE < len;
            let table = match &part.piece {
                Piece::Keys(..) if verdicts.0.get().is_some() || self.entries() <= expected => {
                    let dictionary = self.dictionary()?;
                    let table = || {
                        let mut table: Vec<u8> =
                            judge_all(dictionary.clone()).ok()?.iter().map(u8::from).collect();
                        table.resize(table.len().next_power_of_two(), 0);
                        Some(table)
                    };
                    verdicts.0.get_or_init(table).as_deref()
                }
                _ => None,
            };
            let bits = match (&part.piece, table) {
                (Piece::Keys(keys, nulls), Some(table)) => {
                    let bits = with_keys!(keys, keys => {
                        look_up(&keys[part.in_page..][..len], table, rows, is_sparse)
                    });
                    let nulls = nulls.as_ref().map(|nulls| nulls.inner().slice(part.in_page, len));
                    let open_nulls = nulls.as_ref().map(|valid| rows.bits() & &!valid);
                    match open_nulls.filter(BooleanBuffer::has_true) {
                        None => bits,
                        Some(open_nulls) => {
                            let null = new_null_array(self.dictionary()?.data_type(), 1);
                            let passes = judge_all(null)?.value(0);
                            if passes { &bits | &open_nulls } else { &bits & &!&open_nulls }
                        }
                    }
                }
                (Piece::Values(values), _) if !is_sparse => {
                    judge(values.slice(part.in_page, len), rows.bits())?
                }
                _ => {
                    let values = self.values(start + part.in_window, rows)?;
                    rows.scatter(&judge_all(values)?).bits().clone()
                }
            };
            passed.append_n(part.in_window - passed.len(), false);
            passed.append_buffer(&bits);
            Ok(())
        })?;
        passed.append_n(open.rows() - passed.len(), false);
        Ok(passed.finish())
    }

    /// The values of `rows`, counted from `start`. There must be at least one.
    pub(crate) fn values(&self, start: usize, rows: &RowMask) -> Result<ArrayRef> {
        let (mut arrays, mut keys) = (Vec::new(), PickedKeys::new(rows.count()));
        let looked_up = |keys: &mut PickedKeys| -> Result<Option<ArrayRef>> {
            let keys = keys.take();
            if keys.is_empty() {
                Ok(None)
            } else {
                Ok(Some(take(self.dictionary()?, &keys, None)?))
            }
        };
        self.visit(start, rows, |part| {
            let Piece::Values(page) = &part.piece else {
                keys.add(&part);
                return Ok(());
            };
            arrays.extend(looked_up(&mut keys)?);
            let values = page.slice(part.in_page, part.rows.rows());
            arrays.push(match part.rows.is_all() {
                true if page.len() <= LONGEST_SLICED_PAGE => values,
                true => concat(&[&values, &values.slice(0, 0)])?,
                false => filter(&values, &BooleanArray::new(part.rows.bits().clone(), None))?,
            });
            Ok(())
        })?;
        arrays.extend(looked_up(&mut keys)?);
        Ok(concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    }

    /// The keys of `rows`, for a chunk that has only keys.
    pub(super) fn keys(&self, start: usize, rows: &RowMask) -> Result<UInt32Array> {
        let mut keys = PickedKeys::new(rows.count());
        self.visit(start, rows, |part| {
            keys.add(&part);
            Ok(())
        })?;
        Ok(keys.take())
    }
}

/// The length of `table` is a power of two, which lets the compiler drop the bounds checks.
fn look_up<K: Copy + Into<u32>>(
    keys: &[K],
    table: &[u8],
    open: &RowMask,
    is_sparse: bool,
) -> BooleanBuffer {
    let last = table.len() - 1;
    let table = &table[..=last];
    let verdict = |key: K| table[key.into() as usize & last];
    let word = |(keys, mut open): (&[K], u64)| match keys.first_chunk::<64>() {
        Some(keys) if !is_sparse => {
            // The multiplication moves the lowest bits of eight bytes into the top byte.
            let byte = |eight: &[K; 8]| {
                let bytes =
                    (0..8).fold(0, |bytes, at| bytes | u64::from(verdict(eight[at])) << (8 * at));
                bytes.wrapping_mul(0x0102_0408_1020_4080) >> 56
            };
            keys.as_chunks().0.iter().rev().fold(0, |high, eight| high << 8 | byte(eight)) & open
        }
        _ => {
            let mut word = 0;
            while open != 0 {
                let bit = open.trailing_zeros();
                word |= u64::from(verdict(keys[bit as usize])) << bit;
                open &= open - 1;
            }
            word
        }
    };
    let words = keys.chunks(64).zip(open.bits().bit_chunks().iter_padded()).map(word);
    BooleanBuffer::new(Buffer::from_vec(words.collect::<Vec<u64>>()), 0, keys.len())
}

struct PickedKeys {
    keys: Vec<u32>,
    nulls: NullBufferBuilder,
    expected: usize,
}

impl PickedKeys {
    fn new(expected: usize) -> Self {
        Self { keys: Vec::new(), nulls: NullBufferBuilder::new(expected), expected }
    }

    /// A page without keys counts as all NULL, which is the only way for it to come here.
    fn add(&mut self, Part { piece, in_page, rows, .. }: &Part) {
        let Piece::Keys(keys, nulls) = piece else {
            self.keys.resize(self.keys.len() + rows.count(), 0);
            return self.nulls.append_n_nulls(rows.count());
        };
        self.keys.reserve(self.expected - self.keys.len());
        with_keys!(keys, keys => pick(&keys[*in_page..][..rows.rows()], rows, &mut self.keys));
        match nulls {
            None => self.nulls.append_n_non_nulls(rows.count()),
            Some(nulls) => {
                let picked = rows.bits().set_indices();
                picked.for_each(|row| self.nulls.append(nulls.is_valid(in_page + row)));
            }
        }
    }

    fn take(&mut self) -> UInt32Array {
        UInt32Array::new(std::mem::take(&mut self.keys).into(), self.nulls.finish())
    }
}

fn pick<K: Copy + Into<u32>>(keys: &[K], rows: &RowMask, picked: &mut Vec<u32>) {
    if rows.is_all() {
        return picked.extend(keys.iter().map(|&key| key.into()));
    }
    let start = picked.len();
    picked.resize(start + rows.count(), 0);
    let mut slots = &mut picked[start..];
    for (keys, mut word) in keys.chunks(64).zip(rows.bits().bit_chunks().iter_padded()) {
        let these = slots.split_off_mut(..word.count_ones() as usize).unwrap_or_default();
        if word == u64::MAX {
            these.iter_mut().zip(keys).for_each(|(slot, &key)| *slot = key.into());
            continue;
        }
        for slot in these {
            *slot = keys[word.trailing_zeros() as usize].into();
            word &= word - 1;
        }
    }
}

//! Numbers of a few bits each, laid out as Parquet does: lowest bit first, in groups of eight.
//!
//! The `parquet` crate keeps its decoder private, and hands out only looked-up values. A scan wants
//! a dictionary's keys, so that it tests each distinct value once.

use crate::FormatError;

/// The bits that numbers up to `largest` need.
pub fn width_of(largest: u32) -> usize {
    (u32::BITS - largest.leading_zeros()) as usize
}

/// `numbers` must each fit in `width` bits, which is at most 32.
pub fn pack(numbers: &[u32], width: usize) -> Vec<u8> {
    let len = numbers.len().div_ceil(8) * width;
    let mut bytes = Vec::with_capacity(len + 4);
    let (mut pending, mut bits) = (0u64, 0);
    for &number in numbers {
        pending |= u64::from(number) << bits;
        bits += width;
        if bits >= 32 {
            bytes.extend((pending as u32).to_le_bytes());
            (pending, bits) = (pending >> 32, bits - 32);
        }
    }
    bytes.extend((pending as u32).to_le_bytes());
    bytes.resize(len, 0);
    bytes
}

/// Appends the first `count` numbers of `bytes`. The last group may lack its padding.
pub fn unpack(
    bytes: &[u8],
    width: usize,
    count: usize,
    numbers: &mut Vec<u32>,
) -> Result<(), FormatError> {
    if width > 32 || count.saturating_mul(width).div_ceil(8) > bytes.len() {
        return Err(damaged());
    }
    let start = numbers.len();
    numbers.resize(start + count.next_multiple_of(8), 0);
    let groups = numbers[start..].as_chunks_mut().0;
    macro_rules! by_width {
        ($($width:literal)*) => {
            match width {
                $($width => unpack_groups::<$width>(bytes, groups),)*
                _ => {}
            }
        };
    }
    by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
    numbers.truncate(start + count);
    Ok(())
}

fn unpack_groups<const WIDTH: usize>(bytes: &[u8], groups: &mut [[u32; 8]]) {
    // Each number is cut from a whole word, so a group is read with some bytes after it.
    const PADDED: usize = 40;
    let unpack_one = |padded: &[u8; PADDED]| {
        std::array::from_fn(|at| {
            let word = padded[at * WIDTH / 8..].first_chunk().expect("inside the padding");
            ((u64::from_le_bytes(*word) >> (at * WIDTH % 8)) & ((1 << WIDTH) - 1)) as u32
        })
    };
    for (number, group) in groups.iter_mut().enumerate() {
        let rest = &bytes[number * WIDTH..];
        *group = match rest.first_chunk() {
            Some(padded) => unpack_one(padded),
            None => {
                let mut padded = [0; PADDED];
                padded[..rest.len()].copy_from_slice(rest);
                unpack_one(&padded)
            }
        };
    }
}

/// The first `count` numbers in Parquet's mix of repeated and packed runs.
pub fn unpack_runs(mut bytes: &[u8], width: usize, count: usize) -> Result<Vec<u32>, FormatError> {
    let mut numbers = Vec::with_capacity(count + 8);
    while numbers.len() < count {
        let header = prost::encoding::decode_varint(&mut bytes).map_err(|_| damaged())?;
        let (len, left) = ((header >> 1) as usize, count - numbers.len());
        if header & 1 == 1 {
            unpack(bytes, width, len.saturating_mul(8).min(left), &mut numbers)?;
            bytes = bytes.get(len.saturating_mul(width)..).unwrap_or_default();
        } else {
            let value = bytes.split_off(..width.div_ceil(8)).ok_or_else(damaged)?;
            let value = value.iter().rev().fold(0, |high, &byte| high << 8 | u32::from(byte));
            numbers.resize(numbers.len() + len.min(left), value);
        }
    }
    Ok(numbers)
}

fn damaged() -> FormatError {
    FormatError::damaged("page", "its packed numbers are cut short")
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn every_width_round_trips() {
        let mut rng = StdRng::seed_from_u64(1);
        for (width, count) in (0..=32).flat_map(|width| [0, 1, 8, 333].map(|count| (width, count)))
        {
            let numbers: Vec<u32> =
                (0..count).map(|_| rng.random_range(0..1u64 << width) as u32).collect();
            let (packed, mut back) = (pack(&numbers, width), Vec::new());
            unpack(&packed[..(count * width).div_ceil(8)], width, count, &mut back).unwrap();
            assert_eq!(back, numbers);
        }
    }

    #[test]
    fn reads_the_example_in_the_parquet_format() {
        let runs = [3, 0b1000_1000, 0b1100_0110, 0b1111_1010, 6, 5];
        assert_eq!(unpack_runs(&runs, 3, 10).unwrap(), [0, 1, 2, 3, 4, 5, 6, 7, 5, 5]);
        assert!(unpack_runs(&runs, 3, 12).is_err());
    }

    #[test]
    fn any_bytes_give_the_count_or_an_error() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..5000 {
            let bytes: Vec<u8> = (0..rng.random_range(0..60)).map(|_| rng.random()).collect();
            let found = unpack_runs(&bytes, rng.random_range(0..40), 50);
            assert!(found.is_err() || found.is_ok_and(|numbers| numbers.len() == 50));
        }
    }
}

//! Reed-Solomon over blocks of unequal length. Short blocks count as padded with zeros.

use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::Code;

/// One slice of every block fits in the CPU's cache, which is worth a third in speed.
const SLICE_BYTES: usize = 64 << 10;

/// Fails on an x86-64 CPU that lacks the instructions that facstore is compiled for.
pub fn check_cpu() -> Result<(), &'static str> {
    // The build assumes them, so `is_x86_feature_detected!` would be true without asking the CPU.
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::__cpuid_count;
        const AVX2_AND_BMI2: u32 = 1 << 5 | 1 << 8;
        if __cpuid_count(0, 0).eax < 7 || __cpuid_count(7, 0).ebx & AVX2_AND_BMI2 != AVX2_AND_BMI2 {
            return Err("this CPU lacks AVX2 or BMI2: facstore needs Haswell (2013) or later\n");
        }
    }
    Ok(())
}

#[derive(Debug)]
pub struct Coder {
    code: Code,
    /// `None` for a code without parity.
    matrix: Option<ReedSolomon>,
}

impl Coder {
    pub fn new(code: Code) -> Self {
        let matrix = (code.m() > 0)
            .then(|| ReedSolomon::new(code.k(), code.m()).expect("a Code is always valid"));
        Self { code, matrix }
    }

    /// The `m` parity pieces for the same range of `k` data blocks.
    pub fn parity(&self, data: &[impl AsRef<[u8]>]) -> Vec<Vec<u8>> {
        let Some(matrix) = &self.matrix else { return Vec::new() };
        let len = data.iter().map(|piece| piece.as_ref().len()).max().unwrap_or(0);
        let mut parity = vec![vec![0; len]; self.code.m()];
        for start in (0..len).step_by(SLICE_BYTES) {
            let end = len.min(start + SLICE_BYTES);
            let inputs: Vec<_> = data.iter().map(|d| padded(d.as_ref(), start, end)).collect();
            let mut outputs: Vec<_> = parity.iter_mut().map(|p| &mut p[start..end]).collect();
            matrix.encode_sep(&inputs, &mut outputs).expect("k inputs and m outputs of one length");
        }
        parity
    }

    /// `len` bytes of block `wanted`, from the same range of any `k` others, given by index.
    pub fn rebuild(&self, known: &[(usize, &[u8])], wanted: usize, len: usize) -> Option<Vec<u8>> {
        let matrix = self.matrix.as_ref()?;
        let mut rebuilt = Vec::with_capacity(len);
        for start in (0..len).step_by(SLICE_BYTES) {
            let end = len.min(start + SLICE_BYTES);
            let mut slices = vec![None; self.code.width()];
            for &(index, piece) in known {
                *slices.get_mut(index)? = Some(padded(piece, start, end).into_owned());
            }
            if wanted < self.code.k() {
                matrix.reconstruct_data(&mut slices).ok()?;
            } else {
                matrix.reconstruct(&mut slices).ok()?;
            }
            rebuilt.extend_from_slice(slices.get(wanted)?.as_ref()?);
        }
        Some(rebuilt)
    }
}

fn padded(piece: &[u8], start: usize, end: usize) -> std::borrow::Cow<'_, [u8]> {
    if let Some(whole) = piece.get(start..end) {
        return whole.into();
    }
    let mut slice = vec![0; end - start];
    let present = piece.get(start..).unwrap_or_default();
    slice[..present.len()].copy_from_slice(present);
    slice.into()
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn any_k_uneven_blocks_rebuild_any_other() {
        let mut rng = StdRng::seed_from_u64(1);
        for code in ["1+1", "2+2", "4+2", "6+3"] {
            let code: Code = code.parse().unwrap();
            let coder = Coder::new(code);
            let mut blocks: Vec<Vec<u8>> = [SLICE_BYTES + 1, 0, 1, SLICE_BYTES, 33, 5000]
                [..code.k()]
                .iter()
                .map(|&len| (0..len).map(|_| rng.random()).collect())
                .collect();
            blocks.extend(coder.parity(&blocks));
            for survivors in 0u32..1 << code.width() {
                let alive = |index: &usize| survivors >> index & 1 == 1;
                let known: Vec<_> =
                    (0..code.width()).filter(alive).map(|i| (i, &blocks[i][..])).collect();
                for lost in (0..code.width()).filter(|i| !alive(i) && !blocks[*i].is_empty()) {
                    let rebuild = || coder.rebuild(&known, lost, blocks[lost].len());
                    if known.len() == code.k() {
                        assert_eq!(rebuild().as_ref(), Some(&blocks[lost]));
                    } else if known.len() + 1 == code.k() {
                        assert_eq!(rebuild(), None);
                    }
                }
            }
        }
    }

    #[test]
    fn parity_bytes_are_pinned() {
        let parity = Coder::new("2+2".parse().unwrap()).parity(&[&[1u8, 2][..], &[3]]);
        assert_eq!(parity, [[5, 6], [7, 4]]);
    }
}

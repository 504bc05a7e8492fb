//! Data blocks while they are being filled.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;

use super::{Run, len};

#[derive(Clone, Debug)]
pub(super) struct Bins {
    k: usize,
    /// (bytes held, bin)
    loads: BTreeSet<(u64, usize)>,
    pieces: Vec<(Range<u64>, usize)>,
}

impl Bins {
    pub(super) fn new(stripes: usize, k: usize) -> Self {
        Self { k, loads: (0..stripes * k).map(|bin| (0, bin)).collect(), pieces: Vec::new() }
    }

    /// Takes over the bins of `other`.
    pub(super) fn append(&mut self, other: Self) {
        let shift = self.loads.len();
        self.loads.extend(other.loads.into_iter().map(|(load, bin)| (load, bin + shift)));
        self.pieces.extend(other.pieces.into_iter().map(|(piece, bin)| (piece, bin + shift)));
    }

    pub(super) fn least_load(&self) -> u64 {
        self.loads.first().map_or(0, |&(load, _)| load)
    }

    /// Adds `pieces` together to the emptiest bin.
    pub(super) fn add_to_emptiest(&mut self, pieces: &[Range<u64>]) {
        let emptiest = *self.loads.first().expect("at least one bin");
        self.add(emptiest, pieces);
    }

    /// Adds `piece` to the fullest bin that stays within `capacity`, if there is one.
    pub(super) fn add_to_tightest(&mut self, piece: &Range<u64>, capacity: u64) -> Option<()> {
        let most = capacity.checked_sub(len(piece))?;
        let tightest = *self.loads.range(..=(most, usize::MAX)).next_back()?;
        self.add(tightest, std::slice::from_ref(piece));
        Some(())
    }

    fn add(&mut self, (load, bin): (u64, usize), pieces: &[Range<u64>]) {
        self.loads.remove(&(load, bin));
        self.loads.insert((load + pieces.iter().map(len).sum::<u64>(), bin));
        self.pieces.extend(pieces.iter().map(|piece| (piece.clone(), bin)));
    }

    /// Adds bytes that may be cut anywhere, raising the emptiest bins to a common level.
    pub(super) fn pour(&mut self, mut filler: Vec<Range<u64>>) {
        let mut total: u64 = filler.iter().map(len).sum();
        let mut level = u64::MAX;
        for (count, &(load, _)) in (1..).zip(&self.loads) {
            if load >= level {
                break;
            }
            total += load;
            level = total.div_ceil(count);
        }
        filler.sort_by_key(|range| Reverse(len(range)));
        for mut rest in filler {
            while !rest.is_empty() {
                let cut = rest.end.min(rest.start + (level - self.least_load()));
                self.add_to_emptiest(std::slice::from_ref(&(rest.start..cut)));
                rest.start = cut;
            }
        }
    }

    /// The length of a parity column. Bins of like size share a stripe, which makes it least.
    pub(super) fn height(&self) -> u64 {
        self.loads.iter().rev().step_by(self.k).map(|&(load, _)| load).sum()
    }

    pub(super) fn into_runs(mut self) -> Vec<Run> {
        let mut slots = vec![0; self.loads.len()];
        for (slot, &(_, bin)) in (0..).zip(self.loads.iter().rev()) {
            slots[bin] = slot;
        }
        self.pieces.sort_by_key(|(piece, _)| piece.start);
        self.pieces.iter().map(|(piece, bin)| Run { len: len(piece), slot: slots[*bin] }).collect()
    }
}

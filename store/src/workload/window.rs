//! The latest requests of this coordinator, each as the blocks that it read.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use facstore_codec::{BlockId, ObjectId};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Observed;
use crate::wire::ReadSetReport;

pub(super) const MAX_REQUESTS: usize = 5000;
/// In all the requests together.
const MAX_READS: usize = 200_000;
const MAX_AGE: Duration = Duration::from_secs(24 * 3600);
/// A request is remembered by its first so many blocks.
const MAX_REQUEST_READS: usize = 4096;

/// By block, each once.
type Reads = Vec<(BlockId, u64)>;

#[derive(Debug, Default)]
pub(super) struct Window(Mutex<Requests>);

#[derive(Debug, Default)]
struct Requests {
    /// The newest last.
    all: VecDeque<(Instant, Arc<Reads>)>,
    reads: usize,
}

impl Window {
    fn add(&self, reads: Reads) {
        let mut requests = self.0.lock();
        requests.reads += reads.len();
        requests.all.push_back((Instant::now(), Arc::new(reads)));
        while requests.all.len() > MAX_REQUESTS || requests.reads > MAX_READS {
            requests.reads -= requests.all.pop_front().map_or(0, |(_, reads)| reads.len());
        }
    }

    /// The newest requests. Those that are alike are given once, and count once towards the limit.
    pub(super) fn report(&self, mut room: usize) -> Vec<ReadSetReport> {
        let all = self.0.lock().all.clone();
        let mut times = HashMap::<&Reads, u32>::new();
        for (_, reads) in all.iter().rev().take_while(|(at, _)| at.elapsed() < MAX_AGE) {
            if !times.contains_key(&**reads) {
                let Some(left) = room.checked_sub(reads.len()) else { break };
                room = left;
            }
            *times.entry(reads).or_default() += 1;
        }
        let describe = |(reads, times): (&Reads, u32)| ReadSetReport {
            times,
            objects: reads.iter().flat_map(|(block, _)| *block.object.as_bytes()).collect(),
            numbers: reads
                .iter()
                .flat_map(|(b, bytes)| [b.stripe.into(), b.index.into(), *bytes])
                .collect(),
        };
        times.into_iter().map(describe).collect()
    }
}

/// Makes what it can of a peer's report, whatever that holds.
pub(super) fn reads_of(set: &ReadSetReport) -> Reads {
    let read = |(object, &[stripe, index, bytes]): (&[u8; 16], &[u64; 3])| {
        let object = ObjectId::from_bytes(*object);
        (BlockId { object, stripe: stripe as u32, index: index as u32 }, bytes)
    };
    let pairs = set.objects.as_chunks().0.iter().zip(set.numbers.as_chunks().0);
    pairs.map(read).take(MAX_REQUEST_READS).collect::<BTreeMap<_, _>>().into_iter().collect()
}

/// A get or a scan in progress.
#[derive(Debug)]
pub struct Reading {
    observed: Arc<Observed>,
    reads: Mutex<BTreeMap<BlockId, u64>>,
}

impl Reading {
    pub(super) fn new(observed: Arc<Observed>) -> Self {
        Self { observed, reads: Mutex::default() }
    }

    pub fn add(&self, block: BlockId, bytes: u64) {
        let mut reads = self.reads.lock();
        if reads.len() < MAX_REQUEST_READS || reads.contains_key(&block) {
            *reads.entry(block).or_default() += bytes;
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let reads = std::mem::take(self.reads.get_mut());
        if !reads.is_empty() {
            self.observed.window.add(reads.into_iter().collect());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_keeps_the_newest_requests_within_its_bounds() {
        let observed = Arc::<Observed>::default();
        let block = |stripe| BlockId { object: ObjectId::from_bytes([7; 16]), stripe, index: 1 };
        let request = |stripes: std::ops::Range<u32>| {
            let reading = Reading::new(observed.clone());
            stripes.for_each(|stripe| reading.add(block(stripe), 10));
        };
        let seen = |room| {
            let sets = observed.window.report(room);
            sets.iter().map(|set| (reads_of(set), set.times)).collect::<BTreeMap<_, _>>()
        };
        (0..6000).for_each(|at| request(at / 4000..2));
        let [both, last] = [vec![(block(0), 10), (block(1), 10)], vec![(block(1), 10)]];
        assert_eq!(seen(3), [(both, 3000), (last.clone(), 2000)].into());
        assert_eq!(seen(2), [(last, 2000)].into());

        (0..50).for_each(|_| request(0..5000));
        let large: Vec<_> =
            seen(usize::MAX).into_iter().map(|(reads, n)| (reads.len(), n)).collect();
        assert_eq!(large, [(MAX_REQUEST_READS, (MAX_READS / MAX_REQUEST_READS) as u32)]);
    }
}

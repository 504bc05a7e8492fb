//! Reading ranges of an object: cutting them up by block, and choosing which blocks to read.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use facstore_catalog::ObjectRecord;
use futures::stream::{self, StreamExt, TryStreamExt};

use crate::get::check_range;
use crate::pieces::split;
use crate::read::StripeRead;
use crate::wire::{MAX_NAMES, MAX_PIECE_BYTES};
use crate::workload::Want;
use crate::{Object, Result, Store, Traffic};

const READS_IN_FLIGHT: usize = 8;

/// Ranges of one block that travel in one request.
#[derive(Clone)]
struct BlockRead {
    stripe: u32,
    index: usize,
    /// Ascending and apart.
    ranges: Vec<Range<u64>>,
    /// For each range, its place among the pieces of the whole read.
    pieces: Vec<usize>,
    bytes: u64,
}

/// Reads of one stripe that are served together.
struct Bundle {
    reads: Vec<BlockRead>,
    /// What is read of each source. It covers all the reads.
    ranges: Vec<Range<u64>>,
    /// The blocks to decode from, best first. `None` for one read, from where it lies.
    sources: Option<Vec<usize>>,
}

impl Store {
    /// The bytes of each range of the object.
    pub async fn read(
        &self,
        object: &Object,
        ranges: &[Range<u64>],
        traffic: &Traffic,
    ) -> Result<Vec<Bytes>> {
        let mut by_block = BTreeMap::<(u32, u32), Vec<BlockRead>>::new();
        let mut pieces_of = Vec::new();
        let mut count = 0;
        for range in ranges {
            check_range(object, range)?;
            let first = count;
            for segment in object.manifest.plan.locate(range.clone()) {
                let reads = by_block.entry((segment.stripe, segment.index)).or_default();
                for part in split(segment.block_range(), MAX_PIECE_BYTES) {
                    if !reads.last().is_some_and(|read| read.has_room_for(&part)) {
                        reads.push(BlockRead::new(segment.stripe, segment.index as usize));
                    }
                    reads.last_mut().expect("just pushed").add(part, count);
                    count += 1;
                }
            }
            pieces_of.push(first..count);
        }

        let bundles =
            self.bundle(&object.record, by_block.into_values().flatten().collect(), traffic);
        let mut replies = stream::iter(bundles)
            .map(|bundle| async move { bundle.serve(self, &object.record, traffic).await })
            .buffer_unordered(READS_IN_FLIGHT);
        let mut pieces = vec![Bytes::new(); count];
        while let Some(served) = replies.try_next().await? {
            served.into_iter().for_each(|(at, piece)| pieces[at] = piece);
        }
        let join = |of_range: Range<usize>| match &pieces[of_range] {
            [only] => only.clone(),
            several => several.concat().into(),
        };
        Ok(pieces_of.into_iter().map(join).collect())
    }

    /// While all is well, no way is cheaper than reading each block where it lies.
    fn bundle(
        &self,
        object: &ObjectRecord,
        reads: Vec<BlockRead>,
        traffic: &Traffic,
    ) -> Vec<Bundle> {
        let binds_late = self.config.late_binding > 0;
        let node = |read: &BlockRead| object.stripes[read.stripe as usize][read.index].0;
        if !binds_late && !reads.iter().any(|read| self.is_troubled(node(read))) {
            return reads.into_iter().map(Bundle::of).collect();
        }
        let mut bundles = Vec::<Bundle>::new();
        for read in reads {
            let of_stripe =
                bundles.iter_mut().rev().take_while(|b| b.reads[0].stripe == read.stripe);
            match of_stripe.into_iter().find_map(|bundle| Some((bundle.span_with(&read)?, bundle)))
            {
                Some((span, bundle)) => {
                    bundle.ranges = vec![span];
                    bundle.reads.push(read);
                }
                None => bundles.push(Bundle::of(read)),
            }
        }
        let want = |bundle: &Bundle| {
            let read = bundle.stripe_read(self, object, traffic);
            let direct: Vec<_> = bundle.reads.iter().map(|read| (read.index, read.bytes)).collect();
            let is_raced = binds_late && direct.len() >= object.code.k();
            Want {
                stripe: read.stripe,
                direct: (!is_raced).then_some(direct),
                sources: read.sources(),
            }
        };
        let chosen = self.choose_blocks(object, &bundles.iter().map(want).collect::<Vec<_>>());
        let settle = |(bundle, sources): (Bundle, _)| match sources {
            Some(_) => vec![Bundle { sources, ..bundle }],
            None => bundle.reads.into_iter().map(Bundle::of).collect(),
        };
        bundles.into_iter().zip(chosen).flat_map(settle).collect()
    }
}

impl Bundle {
    fn of(read: BlockRead) -> Self {
        Self { ranges: read.ranges.clone(), reads: vec![read], sources: None }
    }

    /// The span of both, if they lie so much alongside that one decoding should serve them.
    fn span_with(&self, read: &BlockRead) -> Option<Range<u64>> {
        let all = || self.ranges.iter().chain(&read.ranges);
        let span = all().map(|range| range.start).min()?..all().map(|range| range.end).max()?;
        let (own, len) =
            (self.ranges.iter().map(|r| r.end - r.start).sum::<u64>(), span.end - span.start);
        let is_new = self.reads.iter().all(|other| other.index != read.index);
        (is_new && len <= MAX_PIECE_BYTES && len < own + read.bytes).then_some(span)
    }

    fn stripe_read<'a>(
        &'a self,
        store: &'a Store,
        object: &'a ObjectRecord,
        traffic: &'a Traffic,
    ) -> StripeRead<'a> {
        StripeRead { store, object, stripe: self.reads[0].stripe, ranges: &self.ranges, traffic }
    }

    /// The pieces, each with its place.
    async fn serve(
        &self,
        store: &Store,
        object: &ObjectRecord,
        traffic: &Traffic,
    ) -> Result<Vec<(usize, Bytes)>> {
        let stripe = self.stripe_read(store, object, traffic);
        let wanted: Vec<usize> = self.reads.iter().map(|read| read.index).collect();
        let blocks = match &self.sources {
            Some(order) => match stripe.decode_from(order, &wanted).await {
                // What could not be had may be bytes of the span that no read wants.
                Err(_) if wanted.len() > 1 => {
                    let mut pieces = Vec::new();
                    for read in &self.reads {
                        pieces.extend(
                            Box::pin(Self::of(read.clone()).serve(store, object, traffic)).await?,
                        );
                    }
                    return Ok(pieces);
                }
                blocks => blocks?,
            },
            None => vec![stripe.block(wanted[0]).await?],
        };
        let mut pieces = Vec::new();
        for (read, bytes) in self.reads.iter().zip(blocks) {
            let mut end = 0;
            for (range, &piece) in read.ranges.iter().zip(&read.pieces) {
                // One read's ranges come end to end, and several reads' with the gaps of their span.
                let start =
                    if wanted.len() == 1 { end } else { range.start - self.ranges[0].start };
                end = start + (range.end - range.start);
                pieces.push((piece, bytes.slice(start as usize..end as usize)));
            }
        }
        Ok(pieces)
    }
}

impl BlockRead {
    fn new(stripe: u32, index: usize) -> Self {
        Self { stripe, index, ranges: Vec::new(), pieces: Vec::new(), bytes: 0 }
    }

    fn has_room_for(&self, range: &Range<u64>) -> bool {
        self.ranges.len() < MAX_NAMES
            && self.bytes + (range.end - range.start) <= MAX_PIECE_BYTES
            && self.ranges.last().is_none_or(|last| last.end <= range.start)
    }

    fn add(&mut self, range: Range<u64>, piece: usize) {
        self.bytes += range.end - range.start;
        self.ranges.push(range);
        self.pieces.push(piece);
    }
}

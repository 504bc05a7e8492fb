//! Reading block bytes: from their node if it has them, else rebuilt from the rest of the stripe.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use facstore_catalog::ObjectRecord;
use facstore_codec::block::FRAME_BYTES;
use facstore_codec::{BlockId, Code, Coder, NodeId};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep};

use crate::wire::{Call, Fault, FaultKind, ReadBlock};
use crate::workload::Want;
use crate::{Result, Store, StoreError, Traffic, blocking};

/// A coder remembers the matrices that it has inverted.
static CODERS: LazyLock<moka::sync::Cache<Code, Arc<Coder>>> =
    LazyLock::new(|| moka::sync::Cache::new(16));

pub(crate) fn coder(code: Code) -> Arc<Coder> {
    CODERS.get_with(code, || Arc::new(Coder::new(code)))
}

impl Store {
    /// Ranges of a block, end to end, from the node that has it.
    pub(crate) async fn read_ranges(
        &self,
        (node, block): (NodeId, BlockId),
        ranges: &[Range<u64>],
        traffic: &Traffic,
    ) -> std::result::Result<Bytes, Fault> {
        let len = ranges.iter().map(|range| range.end - range.start).sum();
        // Ranges that touch go as one, or the node would read the frame between them twice.
        let runs = ranges.chunk_by(|a, b| a.end == b.start);
        let bounds = runs.flat_map(|run| [run[0].start, run[run.len() - 1].end]).collect();
        let read = Call::ReadBlock(ReadBlock { block: block.to_string(), bounds });
        let _awaited = self.roster.observed.gauges.awaiting(node, len);
        let data = self.roster.call(node, read, traffic).await?.data;
        if data.len() as u64 != len {
            return Err(
                FaultKind::Failed.because(format!("node {node} sent a reply of the wrong length"))
            );
        }
        Ok(data)
    }
}

/// Some ranges of the blocks of one stripe.
#[derive(Clone, Copy)]
pub(crate) struct StripeRead<'a> {
    pub(crate) store: &'a Store,
    pub(crate) object: &'a ObjectRecord,
    pub(crate) stripe: u32,
    /// Ascending and apart, so that a short block lacks only the end of them.
    pub(crate) ranges: &'a [Range<u64>],
    pub(crate) traffic: &'a Traffic,
}

impl StripeRead<'_> {
    /// The ranges of block `index`, end to end.
    pub(crate) async fn block(self, index: usize) -> Result<Bytes> {
        let peer = self.store.roster.get(self.place(index).0);
        let direct = async { self.direct(index).await.ok() };
        let detour = async { Ok(self.rebuild(&[index]).await?.swap_remove(0)) };
        // Without parity, a race would only read the same block twice.
        if self.object.code.m() == 0 {
            return if let Some(bytes) = direct.await { Ok(bytes) } else { detour.await };
        }
        let size = (self.len(index), &self.store.roster.link);
        self.store.hedging.race(peer.as_deref(), size, direct, detour).await
    }

    /// The ranges of the `wanted` blocks, from one reading of the k cheapest others.
    pub(crate) async fn rebuild(self, wanted: &[usize]) -> Result<Vec<Bytes>> {
        let mut sources = self.sources();
        sources.retain(|(index, _)| !wanted.contains(index));
        let want = Want { stripe: self.stripe, direct: None, sources };
        let order = self.store.choose_blocks(self.object, &[want]).pop().flatten();
        self.decode_from(&order.unwrap_or_default(), wanted).await
    }

    /// Each block, with the bytes that it has of the ranges.
    pub(crate) fn sources(self) -> Vec<(usize, u64)> {
        (0..self.object.code.width()).map(|index| (index, self.len(index))).collect()
    }

    /// The ranges of the `wanted` blocks, from the first k in `order` that answer.
    pub(crate) async fn decode_from(self, order: &[usize], wanted: &[usize]) -> Result<Vec<Bytes>> {
        let mut sources = self.gather(order).await;
        if sources
            .as_ref()
            .is_err_and(|faults| faults.iter().any(|(_, fault)| fault.kind() == FaultKind::Down))
        {
            self.store.recheck_nodes(crate::roster::LAST_WAIT).await;
            sources = self.gather(order).await;
        }
        match sources {
            Ok(sources) => self.decode(sources, wanted).await,
            Err(faults) => {
                let of_others = faults.into_iter().filter(|(index, _)| !wanted.contains(index));
                self.salvage(wanted, of_others.map(|(_, fault)| fault).collect()).await
            }
        }
    }

    fn place(self, index: usize) -> (NodeId, u64) {
        self.object.stripes[self.stripe as usize][index]
    }

    fn clipped(self, index: usize) -> impl Iterator<Item = Range<u64>> {
        let len = self.place(index).1;
        self.ranges.iter().map(move |r| r.start..r.end.min(len)).filter(|r| !r.is_empty())
    }

    fn len(self, index: usize) -> u64 {
        self.clipped(index).map(|range| range.end - range.start).sum()
    }

    async fn direct(self, index: usize) -> std::result::Result<Bytes, Fault> {
        let len = self.len(index);
        if len == 0 {
            return Ok(Bytes::new());
        }
        let node = self.place(index).0;
        if node == ObjectRecord::NOWHERE {
            return Err(FaultKind::Gone.because(format!("block {index} is on no node")));
        }
        let block = BlockId { object: self.object.id, stripe: self.stripe, index: index as u32 };
        let ranges: Vec<_> = self.clipped(index).collect();
        let (asked, _awaited) = (Instant::now(), self.store.roster.link.awaiting(len));
        let data = self.store.read_ranges((node, block), &ranges, self.traffic).await?;
        self.store.hedging.reads.record(asked, len);
        Ok(data)
    }

    /// Reads k blocks, turning to the next in order for each that fails or is late.
    async fn gather(
        self,
        order: &[usize],
    ) -> std::result::Result<Vec<(usize, Bytes)>, Vec<(usize, Fault)>> {
        let code = self.object.code;
        let read = |index: usize| async move { (index, self.direct(index).await) };
        let mut spares = order.iter().copied().map(read);
        let at_once = code.k() + self.store.config.late_binding;
        let mut reading: FuturesUnordered<_> = spares.by_ref().take(at_once).collect();
        let bytes = order.iter().take(at_once).map(|&index| self.len(index)).sum();
        let delay = self.store.hedging.reads.delay(bytes);
        let (mut sources, mut faults) = (Vec::new(), Vec::new());
        while sources.len() < code.k() {
            tokio::select! {
                biased;
                done = reading.next() => match done {
                    Some((index, Ok(bytes))) => sources.push((index, bytes)),
                    Some((index, Err(fault))) => {
                        faults.push((index, fault));
                        reading.extend(spares.next());
                    }
                    None => return Err(faults),
                },
                () = sleep(delay), if spares.len() > 0 => reading.extend(spares.next()),
            }
        }
        Ok(sources)
    }

    async fn decode(self, sources: Vec<(usize, Bytes)>, wanted: &[usize]) -> Result<Vec<Bytes>> {
        let coder = coder(self.object.code);
        let wanted: Vec<_> =
            wanted.iter().map(|&index| (index, self.len(index) as usize)).collect();
        let rebuilt = blocking(move || {
            let known: Vec<_> = sources.iter().map(|(index, bytes)| (*index, &bytes[..])).collect();
            let rebuild = |&(index, len)| match sources.iter().find(|source| source.0 == index) {
                Some((_, bytes)) => Some(bytes.clone()),
                None => coder.rebuild(&known, index, len).map(Bytes::from),
            };
            wanted.iter().map(rebuild).collect::<Option<Vec<_>>>()
        });
        rebuilt.await?.ok_or_else(|| self.failure(&[]))
    }

    /// The last resort. Rot in more than m blocks is survivable where it is in different frames,
    /// so this halves the ranges until each half can be read one way or the other.
    async fn salvage(self, wanted: &[usize], mut faults: Vec<Fault>) -> Result<Vec<Bytes>> {
        let mut intact = Vec::new();
        for &index in wanted {
            match self.direct(index).await {
                Ok(bytes) => intact.push(bytes),
                Err(fault) => faults.push(fault),
            }
        }
        if intact.len() == wanted.len() {
            return Ok(intact);
        }
        let any_gone = faults.iter().any(|fault| fault.kind() == FaultKind::Gone);
        let (start, end) = (self.ranges[0].start, self.ranges[self.ranges.len() - 1].end);
        let middle = (start / FRAME_BYTES).midpoint(end.div_ceil(FRAME_BYTES)) * FRAME_BYTES;
        let parts = match wanted.len() {
            _ if !any_gone => return Err(self.failure(&faults)),
            1 if middle <= start => return Err(self.failure(&faults)),
            1 => vec![start..middle, middle..end],
            // One at a time, each of the wanted blocks can be a source for the others.
            _ => std::iter::once(start..end).collect(),
        };
        let mut salvaged = Vec::new();
        for &index in wanted {
            let mut bytes = Vec::new();
            for part in &parts {
                let inside =
                    self.ranges.iter().map(|r| r.start.max(part.start)..r.end.min(part.end));
                let ranges: Vec<_> = inside.filter(|range| !range.is_empty()).collect();
                bytes.extend_from_slice(
                    &Box::pin(StripeRead { ranges: &ranges, ..self }.block(index)).await?,
                );
            }
            salvaged.push(bytes.into());
        }
        Ok(salvaged)
    }

    fn failure(self, faults: &[Fault]) -> StoreError {
        let code = self.object.code;
        let causes: Vec<&str> = faults.iter().map(|fault| fault.message.as_str()).collect();
        let message = format!(
            "stripe {} of {:?} needs {} of its {} blocks ({})",
            self.stripe,
            self.object.key,
            code.k(),
            code.width(),
            causes.join("; ")
        );
        let gone = faults.iter().filter(|fault| fault.kind() == FaultKind::Gone).count();
        if gone > code.m() { StoreError::Lost(message) } else { StoreError::Unavailable(message) }
    }
}

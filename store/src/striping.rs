//! Cutting an object into stripes, and sending the blocks and manifests to their nodes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use facstore_catalog::ObjectRecord;
use facstore_codec::{BlockId, Manifest, NodeId, ObjectId, Plan, Segment};
use facstore_placement::{manifest_order, place_stripe};
use futures::future::join_all;
use futures::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};

use crate::pieces::split;
use crate::read::coder;
use crate::roster::BRIEF_WAIT;
use crate::roster::Takers;
use crate::spool::spool_failed;
use crate::wire::{Call, Fault, FaultKind, WriteBlock};
use crate::{Result, Spool, Store, StoreError, Traffic, blocking};

/// What is encoded and sent at a time, over all the blocks of a stripe.
const BAND_BYTES: u64 = 9 << 20;
/// One stripe is encoded while another waits for its syncs.
const STRIPES_IN_FLIGHT: usize = 2;

impl Store {
    pub(crate) async fn place(&self, record: &mut ObjectRecord) -> Result<()> {
        let code = record.code;
        self.recheck_nodes(BRIEF_WAIT).await;
        if self.roster.takers().candidates.iter().filter(|node| node.up).count() <= code.k() {
            self.recheck_nodes(crate::roster::LAST_WAIT).await;
        }
        let related = self.related.to(record, &self.catalog).await;
        let mut related = related.lock();
        let mut takers = self.roster.takers();
        for (peer, node) in takers.peers.iter().zip(&mut takers.candidates) {
            node.related_bytes = related.bytes.get(&peer.id).copied().unwrap_or(0);
        }
        let (members, up) =
            (takers.peers.len(), takers.candidates.iter().filter(|node| node.up).count());
        let too_few = || {
            StoreError::Invalid(format!(
                "code {code} needs {} nodes, and the store has {members}",
                code.width()
            ))
        };
        if members < code.width() {
            return Err(too_few());
        }
        let needed = code.width() - tolerated_failures(record);
        if up < needed {
            let message =
                format!("a put with code {code} needs {needed} nodes, and only {up} are up");
            return Err(StoreError::Unavailable(message));
        }
        for (seed, blocks) in (seed_of(record.id)..).zip(&mut record.stripes) {
            let lengths: Vec<u64> = blocks.iter().map(|&(_, len)| len).collect();
            let chosen = place_stripe(&mut takers.candidates, &lengths, code.m(), seed)
                .map_err(|_| too_few())?;
            for (index, (at, (node, len))) in chosen.into_iter().zip(blocks).enumerate() {
                takers.charge(at, *len, index < code.k());
                *node = takers.peers[at].id;
            }
        }
        related.add(record);
        Ok(())
    }

    /// Returns how many stripes are degraded.
    pub(crate) async fn write_blocks(
        &self,
        spool: &Spool,
        plan: &Plan,
        record: &ObjectRecord,
    ) -> Result<usize> {
        let mut contents = vec![vec![Vec::new(); record.code.k()]; record.stripes.len()];
        for segment in plan.segments() {
            contents[segment.stripe as usize][segment.index as usize].push(*segment);
        }
        stream::iter((0..).zip(contents))
            .map(|(stripe, segments)| self.write_stripe(spool, record, stripe, Arc::new(segments)))
            .buffer_unordered(STRIPES_IN_FLIGHT)
            .try_fold(0, async |sum, degraded| Ok(sum + usize::from(degraded)))
            .await
    }

    async fn write_stripe(
        &self,
        spool: &Spool,
        record: &ObjectRecord,
        stripe: u32,
        segments: Arc<Vec<Vec<Segment>>>,
    ) -> Result<bool> {
        let blocks = &record.stripes[stripe as usize];
        let mut writers: Vec<_> = (0..)
            .zip(blocks)
            .map(|(index, &(node, len))| {
                BlockWriter::new(BlockId { object: record.id, stripe, index }, node, len)
            })
            .collect();
        let height = blocks.iter().map(|&(_, len)| len).max().unwrap_or(0);
        let coder = coder(record.code);
        let mut rows = stream::iter(split(0..height, piece_bytes(blocks.len())))
            .map(|range| {
                let (file, segments, coder) = (spool.file.clone(), segments.clone(), coder.clone());
                blocking(move || {
                    let read = |block: &Vec<Segment>| read_piece(&file, block, &range);
                    let mut pieces =
                        segments.iter().map(read).collect::<std::io::Result<Vec<_>>>()?;
                    pieces.extend(coder.parity(&pieces));
                    Ok(pieces)
                })
            })
            .buffered(2);
        while let Some(pieces) = rows.try_next().await? {
            let pieces = pieces.map_err(spool_failed)?;
            let traffic = &Traffic::default();
            join_all(
                writers
                    .iter_mut()
                    .zip(pieces)
                    .map(|(w, piece)| w.write(self, piece.into(), traffic)),
            )
            .await;
            let faults: Vec<_> = writers.iter().filter_map(|writer| writer.fault.clone()).collect();
            if faults.len() > tolerated_failures(record) {
                return Err(too_few_stored(&format!("blocks of {:?}", record.key), &faults));
            }
        }
        Ok(writers.iter().any(|writer| writer.fault.is_some()))
    }

    /// Puts the manifest on m+1 nodes, passing over those that fail.
    pub(crate) async fn write_manifests(
        &self,
        manifest: &Manifest,
        record: &mut ObjectRecord,
    ) -> Result<()> {
        let bytes = Bytes::from(manifest.encode());
        record.manifest_bytes = bytes.len() as u64;
        let Takers { peers, candidates } = self.roster.takers();
        let order = manifest_order(&candidates, &[], seed_of(record.id));
        let mut spares = order.into_iter().map(|at| {
            let (peer, write) = (&peers[at], Call::WriteManifest(bytes.clone()));
            async move { peer.call(write, &Traffic::default()).await.map(|_| peer.id) }
        });
        let mut writing: FuturesUnordered<_> =
            spares.by_ref().take(record.manifest_nodes.len()).collect();
        let (mut holders, mut faults) = (Vec::new(), Vec::new());
        while let Some(written) = writing.next().await {
            match written {
                Ok(node) => holders.push(node),
                Err(fault) => {
                    faults.push(fault);
                    writing.extend(spares.next());
                }
            }
        }
        if holders.len() + tolerated_failures(record) < record.manifest_nodes.len() {
            return Err(too_few_stored(&format!("manifests of {:?}", record.key), &faults));
        }
        record.manifest_nodes[..holders.len()].copy_from_slice(&holders);
        Ok(())
    }
}

/// An acknowledged object can still lose one more block.
fn tolerated_failures(record: &ObjectRecord) -> usize {
    record.code.m().saturating_sub(1)
}

pub(crate) fn seed_of(id: ObjectId) -> u64 {
    crc32fast::hash(id.as_bytes()).into()
}

/// Whole frames, and at most 1 MiB.
pub(crate) fn piece_bytes(blocks: usize) -> u64 {
    (BAND_BYTES / blocks as u64).min(1 << 20).next_multiple_of(facstore_codec::block::FRAME_BYTES)
}

fn too_few_stored(what: &str, faults: &[Fault]) -> StoreError {
    let causes: Vec<&str> = faults.iter().map(|fault| fault.message.as_str()).collect();
    let message = format!("too few nodes stored the {what} ({})", causes.join("; "));
    if faults.iter().any(|fault| fault.kind() == FaultKind::Full) {
        StoreError::Full(message)
    } else {
        StoreError::Unavailable(message)
    }
}

/// As much of `range` as there is in the data block made of `segments`.
fn read_piece(
    file: &File,
    segments: &[Segment],
    range: &std::ops::Range<u64>,
) -> std::io::Result<Vec<u8>> {
    let block_len = segments.last().map_or(0, |last| last.block_range().end);
    let mut piece = vec![0; range.end.min(block_len).saturating_sub(range.start) as usize];
    let first = segments.partition_point(|segment| segment.block_range().end <= range.start);
    for segment in segments[first..].iter().take_while(|segment| segment.block_offset < range.end) {
        let start = segment.block_offset.max(range.start);
        let end = segment.block_range().end.min(range.end);
        let into = &mut piece[(start - range.start) as usize..(end - range.start) as usize];
        file.read_exact_at(into, segment.object_offset + (start - segment.block_offset))?;
    }
    Ok(piece)
}

/// Sends one block to its node piece by piece, and stops at the first failure.
pub(crate) struct BlockWriter {
    block: BlockId,
    node: NodeId,
    len: u64,
    writer: u64,
    sent: u64,
    pub(crate) fault: Option<Fault>,
}

impl BlockWriter {
    pub(crate) fn new(block: BlockId, node: NodeId, len: u64) -> Self {
        Self {
            block,
            node,
            len,
            writer: uuid::Uuid::new_v4().as_u64_pair().1,
            sent: 0,
            fault: None,
        }
    }

    pub(crate) async fn write(&mut self, store: &Store, data: Bytes, traffic: &Traffic) {
        if data.is_empty() || self.fault.is_some() {
            return;
        }
        let piece = WriteBlock {
            block: self.block.to_string(),
            writer: self.writer,
            block_len: self.len,
            offset: self.sent,
            checksum: crc32fast::hash(&data),
            data,
        };
        self.sent += piece.data.len() as u64;
        self.fault = store.roster.call(self.node, Call::WriteBlock(piece), traffic).await.err();
    }
}

//! Writing and deleting objects.
//!
//! The order is what makes a put safe: record the upload, sync the blocks, sync the manifests,
//! commit. A crash before the commit leaves only files that the upload's record accounts for.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use facstore_catalog::{CatalogError, Change, NewObject, ObjectRecord, TableName, check_key};
use facstore_codec::parquet_file::Footer;
use facstore_codec::{
    BlockId, Budget, Extent, Layout, Manifest, NodeId, ObjectId, Plan, table_schema,
};
use facstore_placement::{manifest_order, place_stripe};
use futures::future::join_all;
use futures::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};

use crate::get::split;
use crate::read::coder;
use crate::roster::Takers;
use crate::spool::spool_failed;
use crate::wire::{Call, Fault, FaultKind, MAX_NAMES, Names, WriteBlock};
use crate::{Object, Result, Spool, Store, StoreError, Traffic, blocking, now_micros};

/// What is encoded and sent at a time, over all the blocks of a stripe.
const ROW_BYTES: u64 = 9 << 20;
/// One stripe is encoded while another waits for its syncs.
const STRIPES_IN_FLIGHT: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct PutOptions {
    pub layout: Layout,
    pub replace: bool,
    /// Refuses anything but Parquet that fits the table under whose prefix the key lies.
    pub into_table: bool,
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub object: Object,
    /// The table that gained its rows.
    pub table: Option<TableName>,
    /// Stripes that lack a block until they are repaired.
    pub degraded_stripes: usize,
}

impl Store {
    /// Once this returns, the object is visible and survives a power cut.
    pub async fn put(&self, key: &str, spool: Spool, options: &PutOptions) -> Result<Stored> {
        check_key(key)?;
        let _encoding = self.encoding.acquire().await;
        let (mut manifest, mut new) = self.describe(key, &spool, options).await?;
        if let Some(old) = self.catalog.rehearse(&new, options.replace).await? {
            // Recovery tells versions of a key apart by this, whatever the clocks say.
            manifest.created_micros = manifest.created_micros.max(old.created_micros + 1);
            new.record.created_micros = manifest.created_micros;
        }
        self.recheck_nodes().await;
        self.place(&mut new.record)?;

        let upload_id = manifest.id.to_string();
        let _uploading = self.activity.pin_upload(&upload_id);
        let upload = self.catalog.begin_upload(&upload_id, manifest.id).await?;
        let stored = async {
            let degraded = self.write_blocks(&spool, &manifest.plan, &new.record).await?;
            self.write_manifests(&manifest, &mut new.record).await?;
            let put = Change::Put { object: &new, upload: &upload, replace: options.replace };
            let replaced = self.catalog.apply(put).await?;
            self.retire(replaced.as_slice()).await;
            Ok(degraded)
        };
        let outcome: Result<usize> = stored.await;
        if outcome.is_err() {
            // A collector that took this process for dead cannot know of files written since.
            if let Err(StoreError::Catalog(CatalogError::Abandoned)) = outcome {
                self.catalog.discard(manifest.id).await?;
            }
            self.garbage_made.notify_one();
        }
        let degraded_stripes = outcome?;
        tracing::info!(key, bytes = spool.size(), layout = %manifest.plan.layout(), "stored");
        Ok(Stored {
            table: TableName::of_key(key).filter(|_| new.shape.is_some()),
            object: Object { record: Arc::new(new.record), manifest: Arc::new(manifest) },
            degraded_stripes,
        })
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        let deleted = self.catalog.apply(Change::Delete(key)).await?;
        self.retire(deleted.as_slice()).await;
        tracing::info!(key, "deleted");
        Ok(())
    }

    /// Reads the footer, if there is one, and plans the stripes.
    async fn describe(
        &self,
        key: &str,
        spool: &Spool,
        options: &PutOptions,
    ) -> Result<(Manifest, NewObject)> {
        let file = spool.file.try_clone().map_err(spool_failed)?;
        let (size, checksum) = (spool.size(), spool.checksum());
        let (key, options, code, extra) =
            (key.to_owned(), options.clone(), self.code, self.config.budget);
        blocking(move || {
            let (footer, mut parquet) = match Footer::inspect(file) {
                Err(cause) if options.into_table => {
                    return Err(StoreError::NotTableData { key, cause });
                }
                inspected => inspected.ok().unzip(),
            };
            parquet.iter_mut().for_each(|part| part.declares_table = options.into_table);
            let chunks: Vec<_> =
                footer.iter().flat_map(Footer::chunks).map(|(chunk, _)| chunk).collect();
            let manifest_bytes = Manifest::estimate_bytes(&key, parquet.as_ref(), chunks.len());
            let plan =
                Plan::new(size, &chunks, code, options.layout, Budget { extra, manifest_bytes });
            let id = ObjectId::from_bytes(uuid::Uuid::new_v4().into_bytes());
            let manifest =
                Manifest { id, key, created_micros: now_micros(), checksum, plan, parquet };
            let new = new_object(&manifest, footer.as_ref());
            Ok((manifest, new))
        })
        .await?
    }

    fn place(&self, record: &mut ObjectRecord) -> Result<()> {
        let code = record.code;
        let mut takers = self.roster.takers();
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
        Ok(())
    }

    /// Returns how many stripes are degraded.
    async fn write_blocks(
        &self,
        spool: &Spool,
        plan: &Plan,
        record: &ObjectRecord,
    ) -> Result<usize> {
        let mut contents = vec![vec![Vec::new(); record.code.k()]; record.stripes.len()];
        for extent in plan.extents() {
            contents[extent.stripe as usize][extent.index as usize].push(*extent);
        }
        stream::iter((0..).zip(contents))
            .map(|(stripe, extents)| self.write_stripe(spool, record, stripe, Arc::new(extents)))
            .buffer_unordered(STRIPES_IN_FLIGHT)
            .try_fold(0, async |sum, degraded| Ok(sum + usize::from(degraded)))
            .await
    }

    async fn write_stripe(
        &self,
        spool: &Spool,
        record: &ObjectRecord,
        stripe: u32,
        extents: Arc<Vec<Vec<Extent>>>,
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
                let (file, extents, coder) = (spool.file.clone(), extents.clone(), coder.clone());
                blocking(move || {
                    let read = |block: &Vec<Extent>| read_piece(&file, block, &range);
                    let mut pieces =
                        extents.iter().map(read).collect::<std::io::Result<Vec<_>>>()?;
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
    async fn write_manifests(&self, manifest: &Manifest, record: &mut ObjectRecord) -> Result<()> {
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

    /// Marks deleted objects on their nodes. Collection catches up with nodes that miss this.
    async fn retire(&self, deleted: &[ObjectRecord]) {
        let mut by_node = BTreeMap::<NodeId, Vec<ObjectId>>::new();
        for record in deleted {
            record
                .manifest_nodes
                .iter()
                .for_each(|node| by_node.entry(*node).or_default().push(record.id));
            self.garbage_made.notify_one();
        }
        let traffic = &Traffic::default();
        let batches = by_node
            .iter()
            .flat_map(|(node, ids)| ids.chunks(MAX_NAMES).map(move |ids| (*node, ids)));
        join_all(batches.map(|(node, ids)| {
            self.roster.call(node, Call::RetireObjects(Names::of(ids)), traffic)
        }))
        .await;
    }
}

/// The catalog entry for a manifest, before its blocks have nodes.
pub(crate) fn new_object(manifest: &Manifest, footer: Option<&Footer>) -> NewObject {
    let mut record = ObjectRecord::unplaced(
        manifest.key.clone(),
        manifest.id,
        manifest.created_micros,
        &manifest.plan,
    );
    record.rows = footer.map(Footer::rows);
    NewObject {
        record,
        shape: footer.map(|footer| table_schema::shape(footer).into()),
        declares_table: manifest.parquet.as_ref().is_some_and(|part| part.declares_table),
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
    (ROW_BYTES / blocks as u64).min(1 << 20).next_multiple_of(facstore_codec::block::FRAME_BYTES)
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

/// As much of `range` as there is in the data block made of `extents`.
fn read_piece(
    file: &File,
    extents: &[Extent],
    range: &std::ops::Range<u64>,
) -> std::io::Result<Vec<u8>> {
    let block_len = extents.last().map_or(0, |last| last.block_range().end);
    let mut piece = vec![0; range.end.min(block_len).saturating_sub(range.start) as usize];
    let first = extents.partition_point(|extent| extent.block_range().end <= range.start);
    for extent in extents[first..].iter().take_while(|extent| extent.block_offset < range.end) {
        let start = extent.block_offset.max(range.start);
        let end = extent.block_range().end.min(range.end);
        let into = &mut piece[(start - range.start) as usize..(end - range.start) as usize];
        file.read_exact_at(into, extent.object_offset + (start - extent.block_offset))?;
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

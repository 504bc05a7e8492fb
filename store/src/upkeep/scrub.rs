//! Reading everything to find rot. Nodes verify their own blocks and mark the bad ones for repair.

use facstore_catalog::{ObjectRecord, ScrubRecord};
use facstore_codec::{BlockId, NodeId};
use futures::stream::{self, StreamExt};
use tokio::time::{Duration, Instant};

use super::{Progress, name_key};
use crate::pieces::split;
use crate::wire::{Call, Fault, FaultKind, MAX_PIECE_BYTES, ReadBlock};
use crate::{Result, Store, Traffic, now_micros};

const BLOCKS_IN_FLIGHT: usize = 4;
const SAVE_CURSOR_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
pub struct Scrubbed {
    pub objects: u64,
    pub verified_bytes: u64,
    /// Missing or failing their checksums.
    pub damaged_blocks: u64,
    pub damaged_manifests: u64,
    /// On nodes that did not answer.
    pub unchecked_blocks: u64,
    pub damaged_keys: Vec<String>,
}

impl Store {
    /// Checks every object, starting where an interrupted scrub stopped.
    pub async fn scrub(&self, progress: &Progress) -> Result<Scrubbed> {
        let last = self.catalog.scrub_progress().await?.unwrap_or_default();
        let mut objects = self.catalog.objects("", "", usize::MAX).await?;
        let checked = objects.partition_point(|object| object.key <= last.cursor);
        objects.rotate_left(checked);
        self.scrub_objects(objects, last, progress).await
    }

    /// Finishes the pass that `last` describes.
    pub(super) async fn scrub_rest(
        &self,
        last: ScrubRecord,
        progress: &Progress,
    ) -> Result<Scrubbed> {
        self.scrub_objects(
            self.catalog.objects("", &last.cursor, usize::MAX).await?,
            last,
            progress,
        )
        .await
    }

    async fn scrub_objects(
        &self,
        objects: Vec<ObjectRecord>,
        mut state: ScrubRecord,
        progress: &Progress,
    ) -> Result<Scrubbed> {
        self.recheck_nodes(crate::roster::LAST_WAIT).await;
        progress.expect(objects.len());
        let mut report = Scrubbed::default();
        let mut saved = Instant::now();
        for object in objects {
            self.scrub_object(&object, &mut report).await?;
            progress.step();
            if saved.elapsed() >= SAVE_CURSOR_EVERY {
                state.cursor = object.key;
                self.catalog.save_scrub_progress(&state).await?;
                saved = Instant::now();
            }
        }
        self.catalog
            .save_scrub_progress(&ScrubRecord {
                cursor: String::new(),
                finished_micros: now_micros(),
            })
            .await?;
        Ok(report)
    }

    async fn scrub_object(&self, object: &ObjectRecord, report: &mut Scrubbed) -> Result<()> {
        let check = |(block, node, len)| async move {
            self.verify_block(block, node, len).await.map(|()| len)
        };
        let checks: Vec<_> = object.blocks().map(check).collect();
        let verdicts: Vec<_> =
            stream::iter(checks).buffer_unordered(BLOCKS_IN_FLIGHT).collect().await;
        let faults = || verdicts.iter().filter_map(|verdict| verdict.as_ref().err());
        let damaged_blocks =
            faults().filter(|fault| fault.kind() == FaultKind::Gone).count() as u64;
        let mut damaged_manifests = 0;
        for &node in &object.manifest_nodes {
            let copies = self.read_manifests(node, &[object.id]).await;
            damaged_manifests +=
                u64::from(copies.is_ok_and(|copies| copies.iter().all(|copy| copy.is_empty())));
        }
        if damaged_blocks + damaged_manifests > 0 {
            // Files are also gone from an object that was deleted or moved in the meantime.
            if self
                .catalog
                .object(&object.key)
                .await?
                .is_none_or(|now| now.revision != object.revision)
            {
                return Ok(());
            }
            name_key(&mut report.damaged_keys, &object.key);
        }
        report.objects += 1;
        report.verified_bytes += verdicts.iter().flatten().sum::<u64>();
        report.damaged_blocks += damaged_blocks;
        report.damaged_manifests += damaged_manifests;
        report.unchecked_blocks += faults().count() as u64 - damaged_blocks;
        Ok(())
    }

    pub(super) async fn verify_block(
        &self,
        block: BlockId,
        node: NodeId,
        len: u64,
    ) -> std::result::Result<(), Fault> {
        for range in split(0..len, MAX_PIECE_BYTES) {
            self.throttle.spend(range.end - range.start).await;
            let read = ReadBlock { block: block.to_string(), bounds: vec![range.start, range.end] };
            self.roster.call(node, Call::VerifyBlock(read), &Traffic::default()).await?;
        }
        Ok(())
    }
}

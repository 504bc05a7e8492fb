//! Deleting the files of objects that the catalog says are garbage.
//!
//! The catalog is read first and the processes are asked second. So an upload or a reader that the
//! collector does not hear of began too late to concern what it read.

use futures::future::join_all;

use crate::wire::{ActivityReport, Call, MAX_NAMES, Names};
use crate::{Result, Store, StoreError, Traffic};

#[derive(Clone, Debug, Default)]
pub struct Collected {
    /// Deleted or abandoned objects that are now gone from every node.
    pub objects: u64,
    /// Those that a query is reading, or that a node which is down may still have.
    pub waiting: u64,
    pub stray_files: u64,
    pub stray_bytes: u64,
    /// Whole objects that the catalog does not list. They are kept, as the catalog may be wrong.
    pub unlisted_keys: Vec<String>,
}

impl Store {
    pub(super) async fn collect_garbage(&self) -> Result<Collected> {
        if let Err(error) = self.drop_stale_copies().await {
            tracing::debug!("stale copies stay for now: {error}");
        }
        let uploads = self.catalog.uploads().await?;
        if !uploads.is_empty() {
            let running = self.all_activity().await?.uploads;
            for upload in uploads.iter().filter(|upload| !running.contains(&upload.id)) {
                self.catalog.abandon(upload).await?;
            }
        }
        self.catalog.drop_unused_batches().await?;
        let mut garbage = self.catalog.garbage().await?;
        let mut collected = Collected { waiting: garbage.len() as u64, ..Collected::default() };
        if garbage.is_empty() {
            return Ok(collected);
        }
        let pinned = self.all_activity().await?.pinned;
        garbage.retain(|id| !pinned.contains_key(&id.to_string()));
        let (peers, traffic) = (self.roster.all(), &Traffic::default());
        for ids in garbage.chunks(MAX_NAMES) {
            let deletions =
                peers.iter().map(|peer| peer.call(Call::DeleteObjects(Names::of(ids)), traffic));
            if join_all(deletions).await.iter().all(|deleted| deleted.is_ok()) {
                self.catalog.forget_garbage(ids).await?;
                collected.objects += ids.len() as u64;
                collected.waiting -= ids.len() as u64;
            }
        }
        Ok(collected)
    }

    /// What every process with a lease is using. One that has a lease and is silent stops this.
    pub(super) async fn all_activity(&self) -> Result<ActivityReport> {
        let mut all = self.activity.report().await;
        let ask = async |node| {
            let peer = self.roster.get(node).ok_or_else(|| format!("node {node} is not listed"))?;
            peer.knock(Call::Activity(())).await.map_err(|fault| fault.message)
        };
        for reply in join_all(self.read_roll().await?.live.into_iter().map(ask)).await {
            let silent =
                |cause| StoreError::Unavailable(format!("cannot tell what is in use ({cause})"));
            all.merge(
                reply.map_err(silent)?.activity.ok_or_else(|| silent("an empty reply".into()))?,
            );
        }
        Ok(all)
    }
}

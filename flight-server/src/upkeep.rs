//! The commands that look after the store. Each reports its progress, and stops if its client goes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use facstore_client::protocol::{
    self, Balance, Compact, CompactReport, Drain, GcReport, MoveInfo, Rebalance, RebalanceReport,
    Recover, RecoverReport, RepairReport, ScrubReport, Update,
};
use facstore_physical::Caller;
use facstore_store::{BlockMove, Progress, Rebalanced, Repaired, Store, StoreError};
use futures::{FutureExt, StreamExt, TryFutureExt, stream};

use crate::{Replies, Server, status};

const PROGRESS_EVERY: Duration = Duration::from_millis(250);

impl Server {
    pub(crate) fn compact(&self, Compact { table, .. }: Compact, caller: Caller) -> Replies<Bytes> {
        let engine = self.engine.clone();
        updates(Progress::default(), async move {
            let mut report = CompactReport::default();
            report.merged_objects = engine.compact(&caller, table).await.map_err(status::engine)?;
            Ok(report)
        })
    }

    pub(crate) fn scrub(&self) -> Replies<Bytes> {
        self.job(|store, progress| async move {
            let found = store.scrub(&progress).await?;
            let mut report = ScrubReport::default();
            report.objects = found.objects;
            report.verified_bytes = found.verified_bytes;
            report.damaged_blocks = found.damaged_blocks;
            report.damaged_manifests = found.damaged_manifests;
            report.unchecked_blocks = found.unchecked_blocks;
            report.damaged_keys = found.damaged_keys;
            Ok(report)
        })
    }

    pub(crate) fn repair(&self) -> Replies<Bytes> {
        self.job(|store, progress| async move { store.repair(&progress).await.map(repair_report) })
    }

    pub(crate) fn drain(&self, Drain { node, .. }: Drain) -> Replies<Bytes> {
        self.job(
            |store, progress| async move { store.drain(&node, &progress).await.map(repair_report) },
        )
    }

    pub(crate) fn rebalance(&self, Rebalance { dry_run, .. }: Rebalance) -> Replies<Bytes> {
        self.job(move |store, progress| async move {
            store.rebalance(dry_run, &progress).await.map(rebalance_report)
        })
    }

    pub(crate) fn gc(&self) -> Replies<Bytes> {
        self.job(|store, _| async move {
            let collected = store.gc().await?;
            let mut report = GcReport::default();
            report.objects = collected.objects;
            report.waiting_objects = collected.waiting;
            report.stray_files = collected.stray_files;
            report.stray_bytes = collected.stray_bytes;
            report.unlisted_keys = collected.unlisted_keys;
            Ok(report)
        })
    }

    pub(crate) fn recover(&self, Recover { accept_loss, .. }: Recover) -> Replies<Bytes> {
        self.job(move |store, progress| async move {
            let recovered = store.recover(accept_loss, &progress).await?;
            let mut report = RecoverReport::default();
            (report.objects, report.incomplete_keys) =
                (recovered.objects, recovered.incomplete_keys);
            Ok(report)
        })
    }

    fn job<R, F>(&self, start: impl FnOnce(Arc<Store>, Progress) -> F) -> Replies<Bytes>
    where
        R: serde::Serialize + Send + 'static,
        F: Future<Output = Result<R, StoreError>> + Send + 'static,
    {
        let progress = Progress::default();
        updates(progress.clone(), start(self.store.clone(), progress).map_err(status::storage))
    }
}

pub(crate) fn updates<R: serde::Serialize + Send + 'static>(
    progress: Progress,
    work: impl Future<Output = crate::Result<R>> + Send + 'static,
) -> Replies<Bytes> {
    let updates = stream::unfold(Some((work.boxed(), progress)), |running| async {
        let (mut work, progress) = running?;
        Some(match tokio::time::timeout(PROGRESS_EVERY, &mut work).await {
            Ok(outcome) => (outcome.map(Update::Finished), None),
            Err(_) => {
                let (done, total) = progress.get();
                (Ok(Update::Working { done, total }), Some((work, progress)))
            }
        })
    });
    updates.map(|update| Ok(protocol::to_json(&update?))).boxed()
}

fn repair_report(repaired: Repaired) -> RepairReport {
    let mut report = RepairReport::default();
    report.blocks = repaired.blocks;
    report.manifests = repaired.manifests;
    report.block_bytes = repaired.block_bytes;
    report.moved_bytes = repaired.moved_bytes;
    report.unfinished = repaired.unfinished;
    report.problem = repaired.problem;
    report.lost_keys = repaired.lost_keys;
    report
}

fn rebalance_report(done: Rebalanced) -> RebalanceReport {
    let describe = |planned: BlockMove| {
        let mut info = MoveInfo::default();
        (info.key, info.size_bytes) = (planned.key, planned.bytes);
        (info.stripe, info.block) = planned.block.unzip();
        (info.from, info.to) = (planned.from.0, planned.to.0);
        info
    };
    let mut report = RebalanceReport::default();
    [report.before, report.after] = [done.before, done.after].map(|figures| {
        let mut balance = Balance::default();
        balance.request_ms = figures.request_seconds * 1e3;
        (balance.load_peak, balance.bytes_peak) = (figures.load_peak, figures.bytes_peak);
        balance
    });
    report.moves = done.moves.into_iter().map(describe).collect();
    report.planned_moves = done.planned_moves;
    report.planned_bytes = done.planned_bytes;
    report.finished_moves = done.finished_moves;
    report.requests = done.requests;
    report.held_back = done.held_back;
    report.problem = done.problem;
    report
}

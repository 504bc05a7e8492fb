//! The work that a store does unasked. In a cluster, one elected node does most of it.

use std::time::Duration;

use facstore_catalog::CatalogError;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::time::{Instant, interval, sleep, timeout};

use super::Progress;
use crate::{Result, Store, StoreError, now_micros};

const TICK: Duration = Duration::from_secs(1);
const COLLECT_EVERY: Duration = Duration::from_secs(10);
/// Lets a burst of deletions be collected together.
const COLLECT_AFTER: Duration = Duration::from_millis(100);
/// Between surveys of all files, unless a node has come or gone.
const SURVEY_EVERY: Duration = Duration::from_secs(120);

impl Store {
    /// Runs until it is dropped.
    pub async fn run_background(&self) {
        let (leads, leading) = watch::channel(false);
        tokio::join!(
            self.watch_nodes(),
            self.watch_speeds(),
            self.keep_rebuilding_extents(),
            self.follow_cluster(leads),
            self.keep_collecting(&leading),
            self.lead(leading.clone())
        );
    }

    /// Probes overlap, so that a frozen node does not delay news of the others.
    async fn watch_nodes(&self) {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut probes = FuturesUnordered::new();
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    let mut quiet = self.roster.all();
                    quiet.retain(|peer| peer.state().answered.is_none_or(|at| at.elapsed() > TICK / 2));
                    probes.extend(quiet.into_iter().map(|peer| async move { peer.probe().await }));
                }
                Some(_) = probes.next() => {}
            }
        }
    }

    async fn follow_cluster(&self, leads: watch::Sender<bool>) {
        let mut in_touch = true;
        loop {
            let outcome = self.keep_in_touch().await;
            match (&outcome, in_touch) {
                (Err(error), true) => tracing::warn!("{error}"),
                (Ok(_), false) => tracing::info!("the catalog is back"),
                _ => {}
            }
            in_touch = outcome.is_ok();
            leads.send_replace(outcome.unwrap_or(false));
            sleep(TICK).await;
        }
    }

    /// Every node collects after its own deletions. The leader also picks up what was left.
    async fn keep_collecting(&self, leading: &watch::Receiver<bool>) {
        let mut woken = true;
        loop {
            if woken || *leading.borrow() {
                put_off("collection", self.collect_garbage().await);
            }
            woken = timeout(COLLECT_EVERY, self.garbage_made.notified()).await.is_ok();
            sleep(COLLECT_AFTER).await;
        }
    }

    async fn lead(&self, mut leading: watch::Receiver<bool>) {
        while leading.wait_for(|leads| *leads).await.is_ok() {
            let deposed = async { leading.wait_for(|leads| !leads).await.is_ok() };
            tokio::select! {
                _ = deposed => {}
                _ = futures::future::join3(self.keep_repairing(), self.keep_scrubbing(), self.keep_rebalancing()) => {}
            }
        }
    }

    async fn keep_repairing(&self) {
        let grace = self.config.upkeep.repair_grace;
        // What changes when a node goes, returns, restarts, is drained or runs out of grace.
        let state_of_nodes = || {
            let describe = |peer: &std::sync::Arc<crate::peer::Peer>| {
                let is_overdue = peer.outage().map(|outage| outage.since.elapsed() >= grace);
                let state = peer.state();
                (state.record.clone(), state.outages, is_overdue)
            };
            self.roster.all().iter().map(describe).collect::<Vec<_>>()
        };
        loop {
            let (seen, started) = (state_of_nodes(), Instant::now());
            let repaired = put_off("repair", self.repair_after(grace, &Progress::default()).await);
            if let Some(repaired) =
                repaired.filter(|repaired| repaired.blocks + repaired.manifests > 0)
            {
                tracing::info!(
                    blocks = repaired.blocks,
                    manifests = repaired.manifests,
                    "repaired"
                );
            }
            put_off("collection", self.gc().await);
            // A large store is surveyed less often, so that surveys stay a small part of the load.
            let pause = SURVEY_EVERY
                .min(grace.max(TICK))
                .max((started.elapsed() * 20).min(SURVEY_EVERY * 30));
            let next = Instant::now() + pause;
            while {
                sleep(TICK).await;
                Instant::now() < next && state_of_nodes() == seen
            } {}
        }
    }

    async fn keep_rebalancing(&self) {
        let every = self.config.upkeep.rebalance_interval;
        if every.is_zero() {
            return;
        }
        loop {
            sleep(every.max(TICK)).await;
            let done = put_off("rebalancing", self.rebalance_gently().await);
            if let Some(done) = done.filter(|done| done.planned_moves > 0) {
                tracing::info!(
                    planned = done.planned_moves,
                    moved = done.finished_moves,
                    problem = done.problem,
                    "rebalanced"
                );
            }
        }
    }

    async fn keep_scrubbing(&self) {
        let every = self.config.upkeep.scrub_interval;
        loop {
            sleep(every.clamp(TICK, COLLECT_EVERY)).await;
            put_off("scrub", self.scrub_if_due(every).await);
        }
    }

    async fn scrub_if_due(&self, every: Duration) -> Result<()> {
        let Some(last) = self.catalog.scrub_progress().await? else {
            let new_store = facstore_catalog::ScrubRecord {
                cursor: String::new(),
                finished_micros: now_micros(),
            };
            return Ok(self.catalog.save_scrub_progress(&new_store).await?);
        };
        if !last.cursor.is_empty()
            || Duration::from_micros(now_micros().abs_diff(last.finished_micros)) >= every
        {
            let found = self.scrub_rest(last, &Progress::default()).await?;
            tracing::info!(
                objects = found.objects,
                damaged_blocks = found.damaged_blocks,
                "scrubbed"
            );
        }
        Ok(())
    }
}

fn put_off<T>(job: &str, outcome: Result<T>) -> Option<T> {
    let log = |error: &StoreError| match error {
        // These are logged once, as a node or the catalog goes.
        StoreError::Unavailable(_)
        | StoreError::Catalog(CatalogError::Unavailable(_) | CatalogError::NeedsRecovery) => {
            tracing::debug!("{job} is put off: {error}");
        }
        _ => tracing::warn!("{job} failed, and will be tried again: {error}"),
    };
    outcome.inspect_err(log).ok()
}

//! Lost extents of optimized tables. Only the query engine can make their rows again.

use std::time::Duration;

use facstore_catalog::ObjectRecord;
use facstore_codec::ObjectId;
use tokio::sync::{Mutex, mpsc};

use super::{Progress, Repaired};
use crate::{Store, StoreError, Traffic};

/// It has been rebuilt by then, or else one more query finds out.
const REMEMBERED_AS_LOST: Duration = Duration::from_secs(120);
const MAX_REMEMBERED: u64 = 100_000;
/// Any more wait for the next repair.
const MAX_WAITING: usize = 64;

/// Those that queries in this process could not read.
#[derive(Debug)]
pub(crate) struct LostExtents {
    met: moka::sync::Cache<ObjectId, ()>,
    reported: mpsc::Sender<ObjectRecord>,
    waiting: Mutex<mpsc::Receiver<ObjectRecord>>,
}

impl Default for LostExtents {
    fn default() -> Self {
        let met = moka::sync::Cache::builder().max_capacity(MAX_REMEMBERED);
        let (reported, waiting) = mpsc::channel(MAX_WAITING);
        Self {
            met: met.time_to_live(REMEMBERED_AS_LOST).build(),
            reported,
            waiting: waiting.into(),
        }
    }
}

impl Store {
    /// One that is gone, and not merely out of reach, is rebuilt at once. Other coordinators would
    /// otherwise go on planning with it.
    pub fn note_lost(&self, extent: &ObjectRecord, cause: &StoreError) {
        let is_news = self.lost_extents.met.entry(extent.id).or_insert(()).is_fresh();
        if is_news {
            tracing::warn!("queries read the originals in place of an extent: {cause}");
        }
        if is_news && matches!(cause, StoreError::Lost(_)) {
            let _ = self.lost_extents.reported.try_send(extent.clone());
        }
    }

    /// As far as this process knows.
    pub fn is_in_reach(&self, extent: &ObjectRecord) -> bool {
        !self.lost_extents.met.contains_key(&extent.id)
            && extent.blocks().all(|(_, node, _)| self.is_ready(node))
    }

    pub(super) async fn keep_rebuilding_extents(&self) {
        let mut waiting = self.lost_extents.waiting.lock().await;
        while let Some(lost) = waiting.recv().await {
            let unwatched = (&Traffic::default(), &Progress::default());
            self.rebuild_extents(&[lost], unwatched, &mut Repaired::default()).await;
        }
    }

    /// Stops if another node goes down, since users' stripes then need repair more.
    pub(super) async fn rebuild_extents(
        &self,
        extents: &[ObjectRecord],
        (traffic, progress): (&Traffic, &Progress),
        report: &mut Repaired,
    ) {
        let mut were_up = self.roster.all();
        were_up.retain(|peer| peer.is_up());
        progress.expect(extents.len());
        for lost in extents {
            let rebuilt = match self.queries.get() {
                _ if were_up.iter().any(|peer| !peer.is_up()) => {
                    Err("another node went down".into())
                }
                Some(engine) => {
                    self.throttle.spend(lost.size()).await;
                    engine.rebuild_extent(lost.clone()).await
                }
                None => Err("the server is starting or stopping".into()),
            };
            match rebuilt {
                Ok(None) => {}
                Ok(Some(moved_bytes)) => {
                    traffic.add(moved_bytes);
                    report.blocks += lost.stripes.len() as u64;
                    report.block_bytes += lost.size();
                }
                Err(cause) => {
                    report.unfinished += 1;
                    report
                        .problem
                        .get_or_insert(format!("{:?} was not rebuilt: {cause}", lost.key));
                }
            }
            progress.step();
        }
    }
}

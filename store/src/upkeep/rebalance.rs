//! Moving blocks to where the nodes' space and the workload want them.
//!
//! The plan is kept nowhere. Each stripe's moves are one commit, and whatever is left undone is
//! found again by the next plan.

use facstore_catalog::ObjectRecord;
use facstore_codec::NodeId;
use facstore_placement::{Effort, Figures, Move};

use super::rewrite::{Job, Need, Part};
use super::{Progress, Throttle};
use crate::{Result, Store, Traffic, blocking};

/// Reports list at most this many moves.
const MAX_LISTED_MOVES: usize = 1000;
/// A plan goes stale if another job moves its blocks.
const MAX_PLANS: usize = 3;
/// The old copies are collected whenever this much has moved.
const COLLECT_EVERY_BYTES: u64 = 4 << 30;
/// The same every time, so that a dry run shows what the real one will do.
const SEED: u64 = 0;

#[derive(Clone, Debug, Default)]
pub struct Rebalanced {
    /// The first of those planned.
    pub moves: Vec<BlockMove>,
    /// Of blocks and manifests.
    pub planned_moves: u64,
    pub planned_bytes: u64,
    pub finished_moves: u64,
    /// The gets and scans that the plan is based on.
    pub requests: u64,
    pub before: Figures,
    /// As expected.
    pub after: Figures,
    /// Stripes and sets of manifests that cannot move until they are repaired or drained.
    pub held_back: u64,
    /// Why some moves were not made.
    pub problem: Option<String>,
}

#[derive(Clone, Debug)]
pub struct BlockMove {
    pub key: String,
    /// The stripe and the index in it, or `None` for a manifest.
    pub block: Option<(u32, u32)>,
    pub bytes: u64,
    pub from: NodeId,
    pub to: NodeId,
}

/// For one part of an object, where some of its positions go and how many bytes that is.
struct Relocation {
    object: usize,
    part: Part,
    needs: Vec<(usize, Need)>,
    bytes: u64,
}

impl Store {
    pub async fn rebalance(&self, is_dry_run: bool, progress: &Progress) -> Result<Rebalanced> {
        let mut first: Option<Rebalanced> = None;
        for _ in 0..MAX_PLANS {
            let (objects, relocations, planned) = self.plan_moves(true).await?;
            let report = first.get_or_insert(planned);
            if is_dry_run
                || self.relocate(&objects, relocations, (&self.throttle, progress), report).await?
            {
                break;
            }
        }
        Ok(first.unwrap_or_default())
    }

    /// One plan at the mover's own pace. It gives way to any other job, and to any outage.
    pub(super) async fn rebalance_gently(&self) -> Result<Rebalanced> {
        if self.roster.all().iter().any(|peer| !peer.is_up()) {
            return Ok(Rebalanced::default());
        }
        // An embedded store's nodes share their cores, so where a block lies matters little.
        let (objects, relocations, mut report) = self.plan_moves(!self.is_embedded()).await?;
        if !relocations.is_empty() {
            let throttle = Throttle::new(self.config.upkeep.rebalance_bytes_per_second);
            self.relocate(&objects, relocations, (&throttle, &Progress::default()), &mut report)
                .await?;
        }
        Ok(report)
    }

    async fn plan_moves(
        &self,
        by_workload: bool,
    ) -> Result<(Vec<ObjectRecord>, Vec<Relocation>, Rebalanced)> {
        self.read_roll().await?;
        let objects = self.catalog.objects("", "", usize::MAX).await?;
        let inventory = self.inventory().await;
        let sets = if by_workload { self.workload().await.sets } else { Vec::new() };
        let slow = if sets.is_empty() { Vec::new() } else { self.find_slow_nodes().await };
        let survey = self.survey(&objects, &inventory, (&sets, &slow));
        let (plan, survey) = blocking(move || {
            (survey.cluster.plan(&survey.requests, Effort::default(), SEED), survey)
        })
        .await?;

        let stripes = &survey.cluster.stripes;
        let mut report = Rebalanced {
            requests: survey.requests.iter().map(|request| u64::from(request.times)).sum(),
            held_back: stripes.iter().filter(|stripe| !stripe.can_move).count() as u64,
            planned_moves: plan.moves.len() as u64,
            before: plan.before,
            after: plan.after,
            ..Rebalanced::default()
        };
        let mut relocations = Vec::new();
        for moves in plan.moves.chunk_by(|a, b| a.stripe == b.stripe) {
            let (object, part) = survey.parts[moves[0].stripe];
            let mut relocation = Relocation { object, part, needs: Vec::new(), bytes: 0 };
            for &Move { stripe, index, to } in moves {
                let (block, to) = (stripes[stripe].blocks[index], survey.nodes[to]);
                relocation.needs.push((index, Need::MoveTo(to)));
                relocation.bytes += block.bytes;
                report.moves.extend((report.moves.len() < MAX_LISTED_MOVES).then(|| BlockMove {
                    key: objects[object].key.clone(),
                    block: if let Part::Stripe(stripe) = part {
                        Some((stripe, index as u32))
                    } else {
                        None
                    },
                    bytes: block.bytes,
                    from: survey.nodes[block.node],
                    to,
                }));
            }
            report.planned_bytes += relocation.bytes;
            relocations.push(relocation);
        }
        Ok((objects, relocations, report))
    }

    /// False if it stopped because the plan went stale.
    async fn relocate(
        &self,
        objects: &[ObjectRecord],
        relocations: Vec<Relocation>,
        (throttle, progress): (&Throttle, &Progress),
        report: &mut Rebalanced,
    ) -> Result<bool> {
        progress.expect(relocations.len());
        report.problem = None;
        let (mut uncollected, mut is_current) = (0, true);
        for Relocation { object, part, needs, bytes } in relocations {
            let job = Job { object: &objects[object], part, needs, margin: 0, throttle };
            let done = self.rewrite(&job, &Traffic::default()).await?;
            progress.step();
            report.finished_moves += done.blocks + done.manifests;
            // The rest of the plan counts on these moves, so it ends with the first that fails.
            if done.problem.is_some() {
                (report.problem, is_current) = (done.problem, !done.is_worth_retrying);
                break;
            }
            uncollected += bytes;
            if uncollected > COLLECT_EVERY_BYTES {
                self.collect_old_copies().await;
                uncollected = 0;
            }
        }
        self.collect_old_copies().await;
        Ok(is_current)
    }

    async fn collect_old_copies(&self) {
        if let Err(error) = self.gc().await {
            tracing::warn!("the old copies of moved blocks stay for now: {error}");
        }
    }
}

//! Moving blocks to where the nodes' space and the workload want them.
//!
//! The plan is kept nowhere. Each stripe's moves are one commit, and whatever is left undone is
//! found again by the next plan.

use facstore_catalog::ObjectRecord;
use facstore_codec::NodeId;
use facstore_placement::{Effort, Figures, Move};

use super::rewrite::{Job, Need, Part, Rewritten};
use super::{Progress, Throttle};
use crate::{Result, Store, Traffic, Workload, blocking};

/// Reports list at most this many moves.
const MAX_LISTED_MOVES: usize = 1000;
/// A plan goes stale if another job moves its blocks, or a node does not take one.
const MAX_PLANS: usize = 3;
/// The old copies are collected whenever this much has moved.
const COLLECT_EVERY_BYTES: u64 = 4 << 30;
/// The same every time, so that only new measurements make a run differ from its dry run.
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

struct Run<'a> {
    throttle: &'a Throttle,
    progress: &'a Progress,
    is_unasked: bool,
}

impl Store {
    pub async fn rebalance(&self, is_dry_run: bool, progress: &Progress) -> Result<Rebalanced> {
        let run = Run { throttle: &self.throttle, progress, is_unasked: false };
        match is_dry_run {
            true => Ok(self.plan_moves(&run, &[]).await?.2),
            false => self.plan_and_move(&run).await,
        }
    }

    /// At the mover's own pace, and only while all nodes are up.
    pub(super) async fn rebalance_gently(&self) -> Result<Rebalanced> {
        let throttle = &Throttle::new(self.config.upkeep.rebalance_bytes_per_second);
        let run = Run { throttle, progress: &Progress::default(), is_unasked: true };
        if self.must_give_way(&run) {
            Ok(Rebalanced::default())
        } else {
            self.plan_and_move(&run).await
        }
    }

    fn must_give_way(&self, run: &Run) -> bool {
        run.is_unasked && self.roster.all().iter().any(|peer| !peer.is_up())
    }

    /// The rest of a plan counts on each of its moves, so one that fails calls for a new plan.
    async fn plan_and_move(&self, run: &Run<'_>) -> Result<Rebalanced> {
        let (mut first, mut closed, mut refusal) = (None::<Rebalanced>, Vec::new(), None);
        for _ in 0..MAX_PLANS {
            let (objects, relocations, planned) = self.plan_moves(run, &closed).await?;
            let report = first.get_or_insert(planned);
            let failed =
                self.relocate(&objects, relocations, run, &mut report.finished_moves).await?;
            if let Some(node) = failed.refused_by {
                closed.push(node);
                refusal = refusal.or(failed.problem.clone());
            }
            report.problem = refusal.clone().or(failed.problem);
            if !failed.is_worth_retrying && failed.refused_by.is_none() {
                break;
            }
        }
        Ok(first.unwrap_or_default())
    }

    async fn plan_moves(
        &self,
        run: &Run<'_>,
        closed: &[NodeId],
    ) -> Result<(Vec<ObjectRecord>, Vec<Relocation>, Rebalanced)> {
        self.read_roll().await?;
        let objects = self.catalog.objects("", "", usize::MAX).await?;
        let inventory = self.inventory().await;
        // An embedded store's nodes share their cores, so where a block lies matters little.
        let by_bytes_alone = run.is_unasked && self.is_embedded();
        let seen = if by_bytes_alone { Workload::default() } else { self.workload().await };
        let slow =
            if seen.sets.is_empty() { Vec::new() } else { self.find_slow_nodes(&seen).await };
        let survey = self.survey(&objects, &inventory, (&seen.sets, &slow), closed);
        let (plan, survey) = blocking(move || {
            (survey.cluster.plan(&survey.requests, Effort::default(), SEED), survey)
        })
        .await?;

        let stripes = &survey.cluster.stripes;
        let mut report = Rebalanced {
            requests: survey.requests.iter().map(|request| u64::from(request.times)).sum(),
            held_back: survey.held_back,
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

    /// Stops at the first move that fails, and returns how it did.
    async fn relocate(
        &self,
        objects: &[ObjectRecord],
        relocations: Vec<Relocation>,
        run: &Run<'_>,
        finished_moves: &mut u64,
    ) -> Result<Rewritten> {
        run.progress.expect(relocations.len());
        let (mut uncollected, mut last) = (0, Rewritten::default());
        for Relocation { object, part, needs, bytes } in relocations {
            if last.problem.is_some() || self.must_give_way(run) {
                break;
            }
            if uncollected > COLLECT_EVERY_BYTES {
                self.collect_old_copies().await;
                uncollected = 0;
            }
            let job =
                Job { object: &objects[object], part, needs, margin: 0, throttle: run.throttle };
            last = self.rewrite(&job, &Traffic::default()).await?;
            run.progress.step();
            *finished_moves += last.blocks + last.manifests;
            uncollected += bytes;
        }
        if uncollected > 0 || !run.is_unasked {
            self.collect_old_copies().await;
        }
        Ok(last)
    }

    async fn collect_old_copies(&self) {
        if let Err(error) = self.gc().await {
            tracing::warn!("the old copies of moved blocks stay for now: {error}");
        }
    }
}

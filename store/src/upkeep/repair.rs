//! Deciding which blocks and manifests need writing again, and in what order.

use std::time::Duration;

use facstore_catalog::{NodeState, ObjectRecord};
use facstore_codec::NodeId;
use futures::future::join_all;
use futures::stream::{self, StreamExt};

use super::inventory::{BlockState, Inventory, count};
use super::rewrite::{Job, Need, Part};
use super::{Progress, name_key};
use crate::wire::Call;
use crate::{Result, Store, StoreError, Traffic};

const JOBS_IN_FLIGHT: usize = 2;
/// A pass can lose a race with another writer, which the next one makes up for.
const MAX_PASSES: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct Repaired {
    pub blocks: u64,
    pub manifests: u64,
    pub block_bytes: u64,
    /// Between nodes.
    pub moved_bytes: u64,
    /// Stripes and sets of manifests that still need work.
    pub unfinished: u64,
    /// Why the first of those does.
    pub problem: Option<String>,
    pub lost_keys: Vec<String>,
}

impl Store {
    /// Repairs now, as an operator's order: blank directories are taken into use, and nodes that
    /// are down get no grace.
    pub async fn repair(&self, progress: &Progress) -> Result<Repaired> {
        self.read_roll().await?;
        self.roster.probe_all().await;
        let down: Vec<_> = self.roster.all().into_iter().filter(|peer| !peer.is_up()).collect();
        join_all(down.iter().map(|peer| peer.knock(Call::Adopt(())))).await;
        self.repair_after(Duration::ZERO, progress).await
    }

    /// The steps done and in all, of the repairs that are running on nodes that are up.
    pub async fn repair_progress(&self) -> (u64, u64) {
        let (mut all, mut others) = (self.activity.report().await, self.roster.coordinators());
        others.retain(|peer| !self.is_embedded() && !peer.is_self && peer.is_up());
        let replies = join_all(others.iter().map(|peer| peer.knock(Call::Activity(())))).await;
        replies.into_iter().filter_map(|reply| reply.ok()?.activity).for_each(|own| all.merge(own));
        (all.repair_steps_done, all.repair_steps)
    }

    pub(super) async fn repair_after(
        &self,
        grace: Duration,
        progress: &Progress,
    ) -> Result<Repaired> {
        let (mut report, _running) = (Repaired::default(), self.activity.note_repair(progress));
        let (traffic, mut extents) = (&Traffic::default(), Vec::new());
        for _ in 0..MAX_PASSES {
            let objects = self.catalog.objects("", "", usize::MAX).await?;
            let inventory = &self.inventory().await;
            let mut jobs = Vec::new();
            extents.clear();
            for object in &objects {
                let own = self.jobs(object, inventory, grace);
                let is_stripe = |job: &Job| matches!(job.part, Part::Stripe(_));
                let has_no_manifest = || {
                    object
                        .manifest_nodes
                        .iter()
                        .all(|&n| inventory.manifest(n, object.id) == BlockState::Gone)
                };
                match object.is_extent() && (own.iter().any(is_stripe) || has_no_manifest()) {
                    true => extents.push(object.clone()),
                    false => jobs.extend(own),
                }
            }
            jobs.sort_by_key(|job| job.margin);
            progress.expect(jobs.len());
            (report.unfinished, report.problem) = (0, None);

            let mut again = false;
            let rewrites: Vec<_> = jobs
                .iter()
                .map(|job| async move { (job, self.rewrite(job, traffic).await) })
                .collect();
            let mut outcomes = stream::iter(rewrites).buffered(JOBS_IN_FLIGHT);
            while let Some((job, outcome)) = outcomes.next().await {
                progress.step();
                let problem = match outcome {
                    Ok(done) => {
                        again |= done.is_worth_retrying;
                        report.blocks += done.blocks;
                        report.manifests += done.manifests;
                        report.block_bytes += done.block_bytes;
                        done.problem
                    }
                    Err(error @ StoreError::Catalog(_)) => return Err(error),
                    Err(error) => {
                        if matches!(error, StoreError::Lost(_)) && !job.object.is_extent() {
                            name_key(&mut report.lost_keys, &job.object.key);
                        }
                        Some(error.to_string())
                    }
                };
                report.unfinished += u64::from(problem.is_some());
                report.problem = report.problem.or(problem);
            }
            if !again {
                break;
            }
        }
        // Last, since no data depends on them.
        self.rebuild_extents(&extents, (traffic, progress), &mut report).await;
        report.moved_bytes = traffic.bytes();
        Ok(report)
    }

    fn jobs<'a>(
        &'a self,
        object: &'a ObjectRecord,
        inventory: &Inventory,
        grace: Duration,
    ) -> Vec<Job<'a>> {
        let manifests =
            object.manifest_nodes.iter().map(|&node| inventory.manifest(node, object.id)).collect();
        let stripes = (0..)
            .zip(inventory.stripes(object))
            .map(|(stripe, blocks)| (Part::Stripe(stripe), blocks, object.code.k()));
        let job = |(part, states, needed): (Part, Vec<BlockState>, usize)| {
            let nodes = part.nodes(object);
            let need = |at: usize| {
                Some((
                    at,
                    self.need(nodes[at], states[at], nodes[..at].contains(&nodes[at]), grace)?,
                ))
            };
            let needs: Vec<_> = (0..nodes.len()).filter_map(need).collect();
            let margin = count(&states, BlockState::Intact).saturating_sub(needed);
            (!needs.is_empty()).then_some(Job {
                object,
                part,
                needs,
                margin,
                throttle: &self.throttle,
            })
        };
        stripes.chain([(Part::Manifests, manifests, 1)]).filter_map(job).collect()
    }

    fn need(
        &self,
        node: NodeId,
        state: BlockState,
        shares_node: bool,
        grace: Duration,
    ) -> Option<Need> {
        let peer = self.roster.get(node);
        let is_staying = !shares_node
            && peer.as_ref().is_some_and(|peer| peer.state().record.state() == NodeState::Active);
        let is_overdue = peer
            .and_then(|peer| peer.outage())
            .is_some_and(|outage| outage.since.elapsed() >= grace);
        match state {
            BlockState::Intact if is_staying => None,
            BlockState::Intact => Some(Need::Move),
            BlockState::Gone if is_staying => Some(Need::RebuildInPlace),
            // A node that is silent, even one that merely failed to list its files, has lost nothing.
            BlockState::Unknown if is_staying && !is_overdue => None,
            BlockState::Gone | BlockState::Unknown => Some(Need::RebuildElsewhere),
        }
    }
}

//! Writing one stripe's blocks, or one object's manifests, where they are needed.
//!
//! A move is copy, verify, commit. The old copy is left for collection, which checks the new one
//! again before it deletes anything.

use std::sync::Arc;

use bytes::Bytes;
use facstore_catalog::{NodeState, ObjectRecord};
use facstore_codec::{BlockId, NodeId};
use facstore_placement::{manifest_order, spare_nodes};
use futures::future::{join_all, try_join_all};
use futures::stream::{self, StreamExt, TryStreamExt};

use super::Throttle;
use crate::pieces::split;
use crate::read::StripeRead;
use crate::striping::{BlockWriter, piece_bytes, seed_of};
use crate::wire::{Call, Fault, FaultKind};
use crate::{Result, Store, Traffic};

/// A commit can lose to the commits of the object's other stripes.
const MAX_COMMIT_ATTEMPTS: usize = 20;

#[derive(Clone, Copy, Debug)]
pub(super) enum Part {
    Stripe(u32),
    Manifests,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Need {
    RebuildInPlace,
    RebuildElsewhere,
    Move,
    /// Made only together with the job's other moves, since it may count on them for room.
    MoveTo(NodeId),
}

impl Need {
    fn is_move(self) -> bool {
        matches!(self, Self::Move | Self::MoveTo(_))
    }
}

pub(super) struct Job<'a> {
    /// As it was when the needs were worked out.
    pub(super) object: &'a ObjectRecord,
    pub(super) part: Part,
    /// By the block's index, or the manifest's position.
    pub(super) needs: Vec<(usize, Need)>,
    /// How many more losses the part can take.
    pub(super) margin: usize,
    pub(super) throttle: &'a Throttle,
}

#[derive(Default)]
pub(super) struct Rewritten {
    pub(super) blocks: u64,
    pub(super) manifests: u64,
    pub(super) block_bytes: u64,
    pub(super) problem: Option<String>,
    /// The object changed under the job.
    pub(super) is_worth_retrying: bool,
    /// The given node of a move that it did not take.
    pub(super) refused_by: Option<NodeId>,
}

#[derive(Clone, Copy)]
struct Target {
    at: usize,
    need: Need,
    node: NodeId,
}

impl Part {
    pub(super) fn nodes(self, object: &ObjectRecord) -> Vec<NodeId> {
        match self {
            Self::Stripe(stripe) => {
                object.stripes[stripe as usize].iter().map(|&(node, _)| node).collect()
            }
            Self::Manifests => object.manifest_nodes.clone(),
        }
    }

    fn assign(self, object: &mut ObjectRecord, Target { at, node, .. }: Target) {
        match self {
            Self::Stripe(stripe) => object.stripes[stripe as usize][at].0 = node,
            Self::Manifests => object.manifest_nodes[at] = node,
        }
    }
}

impl Store {
    pub(super) async fn rewrite(&self, job: &Job<'_>, traffic: &Traffic) -> Result<Rewritten> {
        let mut done = Rewritten::default();
        let changed =
            || Some(format!("{:?} changed while it was being repaired or moved", job.object.key));
        let pin = self.activity.pin();
        let Some(object) =
            self.catalog.object(&job.object.key).await?.filter(|now| now.id == job.object.id)
        else {
            return Ok(done);
        };
        // As the oldest revision, which shields the new copies until they are committed.
        let mut oldest = object.clone();
        oldest.revision = 0;
        pin.hold([Arc::new(oldest)].into());
        let before = job.part.nodes(job.object);
        if job.part.nodes(&object) != before {
            return Ok(Rewritten { problem: changed(), is_worth_retrying: true, ..done });
        }

        let (mut nodes, mut needs, mut failed) = (before.clone(), job.needs.clone(), Vec::new());
        let mut written = Vec::new();
        // Each round that fails rules out a node, so this ends.
        while !needs.is_empty() {
            let mut targets = Vec::new();
            for (at, need) in std::mem::take(&mut needs) {
                let given = match need {
                    Need::RebuildInPlace => Some(before[at]),
                    Need::MoveTo(node) => Some(node),
                    Need::RebuildElsewhere | Need::Move => None,
                };
                match given.or_else(|| self.spare(job, &nodes, at, &failed)) {
                    Some(node) => {
                        nodes[at] = node;
                        targets.push(Target { at, need, node });
                    }
                    None => drop(done.problem.get_or_insert_with(|| no_spare(before[at]))),
                }
            }
            for (target, outcome) in
                targets.iter().zip(self.write_part(&object, job, &targets, traffic).await?)
            {
                let Err(fault) = outcome.and_then(|()| self.check_taker(target)) else {
                    written.push(*target);
                    continue;
                };
                if let Need::MoveTo(_) = target.need {
                    return Ok(Rewritten {
                        problem: Some(fault.message),
                        refused_by: Some(target.node),
                        ..done
                    });
                }
                failed.push(target.node);
                nodes[target.at] = before[target.at];
                if self.spare(job, &nodes, target.at, &failed).is_none() {
                    done.problem.get_or_insert(fault.message);
                } else {
                    needs.push((
                        target.at,
                        if target.need == Need::Move { Need::Move } else { Need::RebuildElsewhere },
                    ));
                }
            }
        }

        if nodes != before && !self.commit(job, &written).await? {
            return Ok(Rewritten { problem: changed(), is_worth_retrying: true, ..done });
        }
        match job.part {
            Part::Manifests => done.manifests = written.len() as u64,
            Part::Stripe(stripe) => {
                done.blocks = written.len() as u64;
                done.block_bytes =
                    written.iter().map(|target| object.stripes[stripe as usize][target.at].1).sum();
            }
        }
        Ok(done)
    }

    /// A node may have begun to drain since the job was planned.
    fn check_taker(&self, &Target { node, need, .. }: &Target) -> std::result::Result<(), Fault> {
        let state = self.roster.get(node).map(|peer| peer.state().record.state());
        match need.is_move() && state != Some(NodeState::Active) {
            true => Err(FaultKind::Failed.because(format!("node {node} is being drained"))),
            false => Ok(()),
        }
    }

    /// The best node for position `at`, given the nodes of the others.
    fn spare(&self, job: &Job, nodes: &[NodeId], at: usize, failed: &[NodeId]) -> Option<NodeId> {
        let (takers, code) = (self.roster.takers(), job.object.code);
        let others = (0..nodes.len()).filter(|&other| other != at);
        let holders: Vec<usize> = others
            .filter_map(|other| takers.peers.iter().position(|p| p.id == nodes[other]))
            .collect();
        let seed = seed_of(job.object.id);
        let (order, len) = match job.part {
            Part::Manifests => (manifest_order(&takers.candidates, &holders, seed), 0),
            Part::Stripe(stripe) => {
                let order = spare_nodes(
                    &takers.candidates,
                    &holders,
                    (code.width(), code.m()),
                    seed + u64::from(stripe),
                );
                (order, job.object.stripes[stripe as usize][at].1)
            }
        };
        let chosen = order.into_iter().find(|&spare| {
            takers.candidates[spare].up && !failed.contains(&takers.peers[spare].id)
        })?;
        takers.charge(chosen, len, at < code.k());
        Some(takers.peers[chosen].id)
    }

    /// How each target fared. An error means that the bytes to write could not be had.
    async fn write_part(
        &self,
        object: &ObjectRecord,
        job: &Job<'_>,
        targets: &[Target],
        traffic: &Traffic,
    ) -> Result<Vec<std::result::Result<(), Fault>>> {
        match job.part {
            _ if targets.is_empty() => Ok(Vec::new()),
            Part::Stripe(stripe) => {
                self.write_targets((object, stripe), targets, job.throttle, traffic).await
            }
            Part::Manifests => {
                let bytes =
                    Bytes::from(self.load(&[Arc::new(object.clone())]).await?[0].manifest.encode());
                job.throttle.spend((bytes.len() * targets.len()) as u64).await;
                let write = async |&Target { node, need, .. }: &Target| {
                    self.roster.call(node, Call::WriteManifest(bytes.clone()), traffic).await?;
                    if need.is_move()
                        && self.read_manifests(node, &[object.id]).await? != [bytes.clone()]
                    {
                        return Err(FaultKind::Failed
                            .because(format!("node {node} gives back another manifest")));
                    }
                    Ok(())
                };
                Ok(join_all(targets.iter().map(write)).await)
            }
        }
    }

    async fn write_targets(
        &self,
        (object, stripe): (&ObjectRecord, u32),
        targets: &[Target],
        throttle: &Throttle,
        traffic: &Traffic,
    ) -> Result<Vec<std::result::Result<(), Fault>>> {
        let len = |target: &Target| object.stripes[stripe as usize][target.at].1;
        let block =
            |target: &Target| BlockId { object: object.id, stripe, index: target.at as u32 };
        let mut writers: Vec<_> = targets
            .iter()
            .map(|target| BlockWriter::new(block(target), target.node, len(target)))
            .collect();
        let read_row = |range: std::ops::Range<u64>| async move {
            throttle
                .spend(
                    targets.iter().map(|t| len(t).min(range.end).saturating_sub(range.start)).sum(),
                )
                .await;
            let read = StripeRead { store: self, object, stripe, ranges: &[range], traffic };
            // A block that is only moving is copied. The lost ones share one reading of k others.
            let (moving, lost): (Vec<&Target>, Vec<_>) =
                targets.iter().partition(|target| target.need.is_move());
            let lost: Vec<usize> = lost.iter().map(|target| target.at).collect();
            let mut copies =
                try_join_all(moving.iter().map(|target| read.block(target.at))).await?.into_iter();
            let mut rebuilt =
                if lost.is_empty() { Vec::new() } else { read.rebuild(&lost).await? }.into_iter();
            let in_order = targets.iter().filter_map(|target| {
                if target.need.is_move() { copies.next() } else { rebuilt.next() }
            });
            Result::Ok(in_order.collect::<Vec<Bytes>>())
        };
        let height = targets.iter().map(len).max().unwrap_or(0);
        let mut rows = stream::iter(split(0..height, piece_bytes(object.code.width())))
            .map(read_row)
            .buffered(2)
            .boxed();
        while writers.iter().any(|writer| writer.fault.is_none())
            && let Some(pieces) = rows.try_next().await?
        {
            join_all(
                writers
                    .iter_mut()
                    .zip(pieces)
                    .map(|(writer, piece)| writer.write(self, piece, traffic)),
            )
            .await;
        }
        drop(rows);
        let mut outcomes = Vec::new();
        for (target, writer) in targets.iter().zip(writers) {
            outcomes.push(match writer.fault {
                Some(fault) => Err(fault),
                None if target.need.is_move() => {
                    self.verify_block(block(target), target.node, len(target)).await
                }
                None => Ok(()),
            });
        }
        Ok(outcomes)
    }

    /// False if somebody else has moved the same part. A deleted object counts as done.
    async fn commit(&self, job: &Job<'_>, written: &[Target]) -> Result<bool> {
        for _ in 0..MAX_COMMIT_ATTEMPTS {
            let Some(mut object) =
                self.catalog.object(&job.object.key).await?.filter(|now| now.id == job.object.id)
            else {
                return Ok(true);
            };
            if job.part.nodes(&object) != job.part.nodes(job.object) {
                break;
            }
            written.iter().for_each(|target| job.part.assign(&mut object, *target));
            if self.catalog.relocate(&object).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn no_spare(node: NodeId) -> String {
    let from = if node == ObjectRecord::NOWHERE {
        "a missing node".into()
    } else {
        format!("node {node}")
    };
    format!("no spare node can take over from {from}; bring it back, or add a node")
}

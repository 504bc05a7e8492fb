//! What the nodes really hold.

use std::collections::{BTreeMap, HashMap};

use facstore_catalog::ObjectRecord;
use facstore_codec::{BlockId, NodeId, ObjectId, block};
use futures::future::join_all;

use crate::node::FileName;
use crate::peer::Peer;
use crate::wire::{Call, Fault, FaultKind, File};
use crate::{Store, Traffic};

pub(super) type Holdings = HashMap<FileName, File>;

/// Each member's files, or why they are not known.
pub(super) struct Inventory(pub(super) BTreeMap<NodeId, Result<Holdings, Fault>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BlockState {
    Intact,
    /// Its node looked, and it is missing or damaged.
    Gone,
    /// Its node did not answer, which is no evidence either way.
    Unknown,
}

impl Store {
    pub(super) async fn inventory(&self) -> Inventory {
        self.recheck_nodes(crate::roster::BRIEF_WAIT).await;
        self.roster.probe_all().await;
        let peers = self.roster.all();
        Inventory(
            join_all(peers.iter().map(async |peer| (peer.id, holdings(peer).await)))
                .await
                .into_iter()
                .collect(),
        )
    }
}

async fn holdings(peer: &Peer) -> Result<Holdings, Fault> {
    let mut holdings = Holdings::new();
    let mut next = Some(0);
    while let Some(shard) = next {
        let reply = peer.call(Call::Inventory(shard), &Traffic::default()).await?;
        if reply.next_shard.is_some_and(|next| next <= shard || next > u8::MAX.into()) {
            return Err(
                FaultKind::Failed.because(format!("node {} lists its files out of order", peer.id))
            );
        }
        next = reply.next_shard;
        holdings.extend(
            reply.files.into_iter().filter_map(|file| Some((file.name.parse().ok()?, file))),
        );
    }
    Ok(holdings)
}

impl Inventory {
    pub(super) fn block(&self, block: BlockId, node: NodeId, len: u64) -> BlockState {
        if len == 0 {
            return BlockState::Intact;
        }
        self.judge(node, |files| {
            files.get(&FileName::Block(block)).is_some_and(|file| block::fits(file.len, len))
                && !files.contains_key(&FileName::Damaged(block))
        })
    }

    pub(super) fn manifest(&self, node: NodeId, object: ObjectId) -> BlockState {
        self.judge(node, |files| {
            files.get(&FileName::Manifest(object)).is_some_and(|file| file.len > 0)
        })
    }

    /// The files of the nodes that answered.
    pub(super) fn files(&self) -> impl Iterator<Item = (NodeId, FileName, &File)> {
        self.0.iter().flat_map(|(node, files)| {
            files.iter().flatten().map(|(name, file)| (*node, *name, file))
        })
    }

    /// The state of each block of each stripe.
    pub(super) fn stripes(&self, object: &ObjectRecord) -> impl Iterator<Item = Vec<BlockState>> {
        (0..).zip(&object.stripes).map(move |(stripe, blocks)| {
            let block = |index| BlockId { object: object.id, stripe, index };
            (0..)
                .zip(blocks)
                .map(|(index, &(node, len))| self.block(block(index), node, len))
                .collect()
        })
    }

    fn judge(&self, node: NodeId, is_intact: impl Fn(&Holdings) -> bool) -> BlockState {
        match self.0.get(&node) {
            Some(Ok(files)) if is_intact(files) => BlockState::Intact,
            Some(Err(_)) => BlockState::Unknown,
            _ => BlockState::Gone,
        }
    }
}

pub(super) fn count(states: &[BlockState], wanted: BlockState) -> usize {
    states.iter().filter(|state| **state == wanted).count()
}

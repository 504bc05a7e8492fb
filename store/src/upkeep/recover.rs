//! Rebuilding the catalog from the manifests and blocks on the nodes.

use std::collections::{BTreeMap, HashMap, HashSet};

use facstore_catalog::{Change, NewObject, ObjectRecord};
use facstore_codec::parquet_file::Footer;
use facstore_codec::{BlockId, FormatError, Manifest, NodeId, ObjectId};

use super::inventory::{BlockState, Inventory};
use super::{Progress, name_key};
use crate::node::FileName;
use crate::writing::new_object;
use crate::{Result, Store, StoreError};

#[derive(Clone, Debug, Default)]
pub struct Recovered {
    pub objects: u64,
    /// Have a manifest and too few blocks: lost, or what remains of a deleted object.
    pub incomplete_keys: Vec<String>,
}

/// An object that the nodes have a manifest of.
pub(super) struct Found {
    pub(super) manifest: Manifest,
    object: NewObject,
    /// Whether every stripe has k blocks. An extent is nothing without the catalog's record of it.
    pub(super) is_readable: bool,
}

impl Store {
    /// Lists every whole object that the nodes have and the catalog lacks. While nodes that could
    /// hold more are down, the catalog stays closed, unless the operator will `accept_loss`.
    pub async fn recover(&self, accept_loss: bool, progress: &Progress) -> Result<Recovered> {
        self.keep_in_touch().await?;
        if self.catalog.roll().await?.store.is_none_or(|store| store.needs_recovery) {
            self.catalog.forget_uploads().await?;
        }
        let inventory = self.inventory().await;
        let references = self.catalog.references().await?;
        let holders = holders(&inventory, |_| true);
        for object in references.objects.iter() {
            if let Some(moved) = follow_moves(object, &inventory, &holders) {
                self.catalog.relocate(&moved).await?;
            }
        }
        let listed: HashSet<ObjectId> = references.objects.iter().map(|object| object.id).collect();
        let mut found = self
            .unlisted(&inventory, |id| !listed.contains(id) && !references.in_passing.contains(id))
            .await?;
        // In the order of their puts, which gives tables their column order again.
        found.sort_by_key(|found| found.manifest.created_micros);
        progress.expect(found.len());

        let mut report = Recovered::default();
        let mut latest: HashMap<&str, u64> =
            references.objects.iter().map(|o| (o.key.as_str(), o.created_micros)).collect();
        for Found { manifest, .. } in found.iter().filter(|found| found.is_readable) {
            let created = latest.entry(&manifest.key).or_default();
            *created = manifest.created_micros.max(*created);
        }
        for Found { manifest, object, is_readable } in &found {
            if object.record.is_extent()
                || latest
                    .get(manifest.key.as_str())
                    .is_some_and(|created| *created > manifest.created_micros)
            {
                self.catalog.discard(&[manifest.id]).await?;
            } else if *is_readable {
                self.catalog.apply(Change::Restore(object)).await?;
                report.objects += 1;
            } else {
                name_key(&mut report.incomplete_keys, &manifest.key);
            }
            progress.step();
        }

        let down: Vec<_> = inventory
            .0
            .iter()
            .filter(|(_, files)| files.is_err())
            .map(|(node, _)| node.0)
            .collect();
        let least_parity = found
            .iter()
            .filter(|found| !found.object.record.is_extent())
            .map(|found| found.manifest.plan.code().m())
            .fold(self.code.m(), usize::min);
        if !accept_loss
            && (down.len() > least_parity
                || !(down.is_empty() || report.incomplete_keys.is_empty()))
        {
            return Err(StoreError::Unavailable(format!(
                "nodes {down:?} are down and may hold more objects; bring them back, or use --accept-loss"
            )));
        }
        self.catalog.set_needs_recovery(false).await?;
        Ok(report)
    }

    /// The `wanted` objects that have a manifest on some node and a mark of deletion on none.
    pub(super) async fn unlisted(
        &self,
        inventory: &Inventory,
        wanted: impl Fn(&ObjectId) -> bool,
    ) -> Result<Vec<Found>> {
        let holders = holders(inventory, wanted);
        let mut by_node = BTreeMap::<NodeId, Vec<ObjectId>>::new();
        for (name, nodes) in &holders {
            if let FileName::Manifest(id) = name
                && !holders.contains_key(&FileName::Retired(*id))
            {
                nodes.iter().for_each(|node| by_node.entry(*node).or_default().push(*id));
            }
        }
        let mut found = HashMap::new();
        for (node, mut ids) in by_node {
            ids.retain(|id| !found.contains_key(id));
            let replicas = self
                .read_manifests(node, &ids)
                .await
                .map_err(|fault| StoreError::Unavailable(fault.message))?;
            for bytes in replicas {
                match Manifest::decode(&bytes) {
                    Ok(manifest) => {
                        drop(found.insert(manifest.id, locate(manifest, bytes.len(), &holders)?))
                    }
                    Err(FormatError::Damaged { .. }) => {}
                    Err(sound) => return Err(sound.into()),
                }
            }
        }
        Ok(found.into_values().collect())
    }
}

/// The nodes that have each file.
type Holders = HashMap<FileName, Vec<NodeId>>;

fn holders(inventory: &Inventory, wanted: impl Fn(&ObjectId) -> bool) -> Holders {
    let mut holders = Holders::new();
    for (node, name, _) in inventory.files().filter(|(_, name, _)| wanted(&name.object())) {
        holders.entry(name).or_default().push(node);
    }
    holders
}

/// A record from a backup with the nodes that its files have moved to since, if any have.
fn follow_moves(
    listed: &ObjectRecord,
    inventory: &Inventory,
    holders: &Holders,
) -> Option<ObjectRecord> {
    let nodes_with = |name| holders.get(&name).into_iter().flatten().copied();
    let mut record = listed.clone();
    for (block, listed_node, len) in listed.blocks() {
        let is_at = |node: &NodeId| inventory.block(block, *node, len) == BlockState::Intact;
        let stripe = &mut record.stripes[block.stripe as usize];
        let having = nodes_with(FileName::Block(block)).filter(is_at);
        if !is_at(&listed_node)
            && let Some(node) =
                having.min_by_key(|node| stripe.iter().any(|(used, _)| used == node))
        {
            stripe[block.index as usize].0 = node;
        }
    }
    let mut unlisted = nodes_with(FileName::Manifest(listed.id))
        .filter(|node| !listed.manifest_nodes.contains(node));
    for node in &mut record.manifest_nodes {
        if inventory.manifest(*node, listed.id) != BlockState::Intact {
            *node = unlisted.next().unwrap_or(*node);
        }
    }
    (record != *listed).then_some(record)
}

/// Gives each block the node that has it. One that none has is left for repair to place.
fn locate(manifest: Manifest, manifest_bytes: usize, holders: &Holders) -> Result<Found> {
    let mut object = new_object(&manifest, Footer::of(&manifest)?.as_ref());
    let nodes_with = |name| holders.get(&name).into_iter().flatten().copied();
    let record = &mut object.record;
    record.manifest_bytes = manifest_bytes as u64;
    record
        .manifest_nodes
        .iter_mut()
        .zip(nodes_with(FileName::Manifest(manifest.id)))
        .for_each(|(slot, node)| *slot = node);
    let mut is_readable = !record.is_extent();
    for (stripe, blocks) in (0..).zip(&mut record.stripes) {
        for index in 0..blocks.len() {
            let having = nodes_with(FileName::Block(BlockId {
                object: manifest.id,
                stripe,
                index: index as u32,
            }));
            let unused_first =
                having.min_by_key(|node| blocks.iter().any(|(used, _)| used == node));
            blocks[index].0 = unused_first.unwrap_or(ObjectRecord::NOWHERE);
        }
        let present =
            blocks.iter().filter(|&&(node, len)| len == 0 || node != ObjectRecord::NOWHERE);
        is_readable &= present.count() >= record.code.k();
    }
    Ok(Found { manifest, object, is_readable })
}

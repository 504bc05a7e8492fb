//! Finding files that nothing refers to: old copies of moved blocks, and leftovers of crashes.
//!
//! Files are listed first, processes asked second and the catalog read last. So whoever wrote a
//! listed file is either still at it, and says so, or has left its outcome in the catalog. They
//! are then asked again, for readers that began in between and saw a block before it moved.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use facstore_catalog::{CatalogError, ObjectRecord};
use facstore_codec::{NodeId, ObjectId};

use super::inventory::{BlockState, Inventory};
use super::{Collected, name_key};
use crate::node::FileName;
use crate::wire::{Call, File, Files, MAX_NAMES};
use crate::{Result, Store, Traffic};

impl Store {
    /// Frees what no object, upload or running query needs.
    pub async fn gc(&self) -> Result<Collected> {
        let mut report = self.collect_garbage().await?;
        let inventory = self.inventory().await;
        let mut activity = self.all_activity().await?;
        let references = self.catalog.references().await?;
        activity.merge(self.all_activity().await?);
        let pinned = activity.pinned;
        if references.needs_recovery {
            return Err(CatalogError::NeedsRecovery.into());
        }
        let listed: HashMap<ObjectId, &ObjectRecord> =
            references.objects.iter().map(|o| (o.id, o.as_ref())).collect();

        // A node that is down may have the rest of an object that looks like a leftover.
        let is_whole_picture = inventory.0.values().all(|files| files.is_ok());
        let unknown =
            |id: &ObjectId| !listed.contains_key(id) && !references.in_passing.contains(id);
        let mut is_leftover = HashMap::new();
        for found in self.unlisted(&inventory, unknown).await? {
            is_leftover.insert(found.manifest.id, !found.is_readable);
            if found.is_readable {
                name_key(&mut report.unlisted_keys, &found.manifest.key);
            }
        }

        let (mut doomed, mut fenced) = (BTreeMap::<NodeId, Vec<File>>::new(), HashMap::new());
        for (node, name, file) in inventory.files() {
            let id = name.object();
            let in_use_since = pinned.get(&id.to_string());
            let is_doomed = match listed.get(&id) {
                Some(object) => {
                    in_use_since.is_none_or(|revision| *revision >= object.revision)
                        && self.is_spare_copy(object, node, name, &inventory).await
                        && (matches!(name, FileName::Partial(..))
                            || self.fence(object, &mut fenced).await)
                }
                None => {
                    unknown(&id)
                        && is_whole_picture
                        && in_use_since.is_none()
                        && is_leftover.get(&id) != Some(&false)
                }
            };
            if is_doomed {
                doomed.entry(node).or_default().push(file.clone());
            }
        }
        for (node, files) in doomed {
            for batch in files.chunks(MAX_NAMES) {
                let remove = Call::RemoveFiles(Files { files: batch.to_vec() });
                if let Ok(reply) = self.roster.call(node, remove, &Traffic::default()).await {
                    report.stray_files += reply.files.len() as u64;
                    report.stray_bytes += reply.files.iter().map(|file| file.len).sum::<u64>();
                }
            }
        }
        Ok(report)
    }

    /// Writes the record again, once. A spare copy may be that of a mover which has given up on a
    /// commit that is still on its way, and this makes that commit lose.
    async fn fence(&self, object: &ObjectRecord, fenced: &mut HashMap<ObjectId, bool>) -> bool {
        match fenced.entry(object.id) {
            Entry::Occupied(outcome) => *outcome.get(),
            Entry::Vacant(first) => {
                *first.insert(self.catalog.relocate(object).await.unwrap_or(false))
            }
        }
    }

    /// Whether a file of a live object is on the wrong node, and the right one has a good copy.
    async fn is_spare_copy(
        &self,
        object: &ObjectRecord,
        node: NodeId,
        name: FileName,
        inventory: &Inventory,
    ) -> bool {
        match name {
            FileName::Partial(..) => true,
            FileName::Retired(_) => false,
            FileName::Manifest(id) => {
                let holders = &object.manifest_nodes;
                !holders.contains(&node)
                    && holders
                        .iter()
                        .all(|&holder| inventory.manifest(holder, id) == BlockState::Intact)
            }
            FileName::Block(block) | FileName::Damaged(block) => {
                let place = object
                    .stripes
                    .get(block.stripe as usize)
                    .and_then(|blocks| blocks.get(block.index as usize));
                match place {
                    Some(&(home, len)) => {
                        home != node && self.verify_block(block, home, len).await.is_ok()
                    }
                    None => false,
                }
            }
        }
    }
}

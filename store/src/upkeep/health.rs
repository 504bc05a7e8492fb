//! How the store is doing: the catalog held against the nodes' files.

use facstore_catalog::{NodeRecord, ObjectRecord, References};

use super::inventory::{BlockState, Inventory, count};
use crate::node::FileName;
use crate::{Result, Store, StoreError};

#[derive(Clone, Debug, Default)]
pub struct Health {
    pub nodes: Vec<NodeHealth>,
    pub needs_recovery: bool,
    pub objects: u64,
    pub size_bytes: u64,
    pub stripes: u64,
    /// Stripes with a block that is missing, damaged or on a node that is down.
    pub degraded_stripes: u64,
    /// Degraded stripes with fewer than k good blocks in reach.
    pub unreadable_stripes: u64,
    /// Objects with fewer than m+1 manifests in reach.
    pub degraded_manifests: u64,
    /// What the copies of optimized tables take. The other figures leave them out.
    pub copy_bytes: u64,
    /// Those copies' extents that are missing, damaged or on a node that is down.
    pub lost_extents: u64,
    /// How many more nodes the worst-off object could lose.
    pub tolerable_failures: usize,
}

#[derive(Clone, Debug)]
pub struct NodeHealth {
    pub record: NodeRecord,
    /// Why the node is down, if it is.
    pub problem: Option<String>,
    pub used_bytes: u64,
    pub blocks: u64,
}

impl Store {
    pub async fn health(&self) -> Result<Health> {
        // Pinned, so that an object deleted in the meantime does not look damaged.
        let pin = self.activity.pin();
        let References { objects, needs_recovery, .. } = self.catalog.references().await?;
        pin.hold(objects.clone());
        let inventory = self.inventory().await;
        let mut health = Health {
            nodes: self.nodes_in(&inventory),
            needs_recovery,
            tolerable_failures: self.code.m(),
            ..Health::default()
        };
        objects.iter().for_each(|object| health.add(object, &inventory));
        Ok(health)
    }

    /// Fails unless the catalog answers and enough nodes are up to read. It lists no files.
    pub async fn check_ready(&self) -> Result<()> {
        self.catalog.objects("", "", 1).await?;
        let (up, needed) =
            (self.roster.all().iter().filter(|peer| peer.is_up()).count(), self.code.k());
        match up >= needed {
            true => Ok(()),
            false => Err(StoreError::Unavailable(format!(
                "reading needs {needed} nodes, and {up} are up"
            ))),
        }
    }

    /// The part of [`Self::health`] that needs no catalog.
    pub async fn nodes(&self) -> Vec<NodeHealth> {
        self.nodes_in(&self.inventory().await)
    }

    fn nodes_in(&self, inventory: &Inventory) -> Vec<NodeHealth> {
        let describe = |(id, holdings): (
            _,
            &std::result::Result<super::inventory::Holdings, crate::wire::Fault>,
        )| {
            let peer = self.roster.get(id)?;
            let record = peer.state().record.clone();
            let files = || holdings.iter().flatten();
            let outage = || peer.outage().map(|outage| outage.cause);
            Some(NodeHealth {
                record,
                problem: holdings
                    .as_ref()
                    .err()
                    .map(|fault| outage().unwrap_or_else(|| fault.to_string())),
                used_bytes: files().map(|(_, file)| file.len).sum(),
                blocks: files().filter(|(name, _)| matches!(name, FileName::Block(_))).count()
                    as u64,
            })
        };
        inventory.0.iter().filter_map(|(id, holdings)| describe((*id, holdings))).collect()
    }
}

impl Health {
    fn add(&mut self, object: &ObjectRecord, inventory: &Inventory) {
        if object.is_extent() {
            self.copy_bytes += object.stored_bytes();
            let is_whole =
                inventory.stripes(object).flatten().all(|block| block == BlockState::Intact);
            self.lost_extents += u64::from(!is_whole);
            return;
        }
        self.objects += 1;
        self.size_bytes += object.size();
        for blocks in inventory.stripes(object) {
            let intact = count(&blocks, BlockState::Intact);
            self.stripes += 1;
            self.degraded_stripes += u64::from(intact < blocks.len());
            self.unreadable_stripes += u64::from(intact < object.code.k());
            self.tolerable_failures =
                self.tolerable_failures.min(intact.saturating_sub(object.code.k()));
        }
        let manifests: Vec<_> =
            object.manifest_nodes.iter().map(|&node| inventory.manifest(node, object.id)).collect();
        let intact = count(&manifests, BlockState::Intact);
        self.degraded_manifests += u64::from(intact < manifests.len());
        self.tolerable_failures = self.tolerable_failures.min(intact.saturating_sub(1));
    }
}

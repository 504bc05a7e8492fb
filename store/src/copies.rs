//! The extents of optimized tables: objects without parity, each on the node of its partition.

use facstore_catalog::{CatalogError, CopyChange, Dimension, TableChange};
use facstore_codec::NodeId;

use crate::{Result, Store, StoreError};

impl Store {
    /// The nodes for each of `count` copies, apart from each other and from the `taken` ones.
    pub fn copy_nodes(&self, taken: &[u32], count: usize) -> Vec<Vec<u32>> {
        let takers = self.roster.takers();
        let ids: Vec<u32> = takers.peers.iter().map(|peer| peer.id.0).collect();
        let taken: Vec<usize> = (0..ids.len()).filter(|&at| taken.contains(&ids[at])).collect();
        let copies = facstore_placement::copy_nodes(&takers.candidates, &taken, count);
        copies.into_iter().map(|copy| copy.into_iter().map(|at| ids[at]).collect()).collect()
    }

    /// The same for every table that shares the dimension, also while its own node is away.
    pub fn home(&self, dimension: &Dimension, partition: u32, failed: &[NodeId]) -> Result<NodeId> {
        let mut able: Vec<NodeId> =
            self.roster.takers().peers.iter().filter(|p| p.is_up()).map(|peer| peer.id).collect();
        able.retain(|node| !failed.contains(node));
        let in_turn =
            |nodes: &[NodeId]| nodes.get(partition as usize % nodes.len().max(1)).copied();
        let mut own: Vec<NodeId> = dimension.nodes.iter().copied().map(NodeId).collect();
        let first = in_turn(&own).filter(|node| able.contains(node));
        own.retain(|node| able.contains(node));
        let none = || StoreError::Unavailable("no node is up to take an extent".into());
        first.or_else(|| in_turn(&own)).or_else(|| in_turn(&able)).ok_or_else(none)
    }

    /// Makes garbage of the copies that no query will use again.
    pub async fn drop_stale_copies(&self) -> Result<()> {
        let all = Vec::from_iter(self.catalog.super_extents().await?);
        for of_table in all.chunk_by(|a, b| a.0 == b.0) {
            let name = &of_table[0].0;
            let stale = match self.open_table(name).await {
                Ok(Some((table, _))) => table.copies.stale.clone(),
                Ok(None) => of_table.iter().map(|(_, id)| id.clone()).collect(),
                // They may fit again once the file that does not is gone.
                Err(StoreError::Catalog(CatalogError::Inconsistent { .. })) => continue,
                Err(error) => return Err(error),
            };
            for id in stale {
                let change = TableChange::Copies(name.clone(), CopyChange::Remove(id));
                self.begin_writing().commit(&change).await?;
            }
        }
        Ok(())
    }
}

//! Matching directories to the catalog when a node starts.

use std::sync::Arc;

use facstore_catalog::{Catalog, NodeRecord, NodeState, Roll, StoreRecord};
use facstore_codec::{Code, Keyring, MasterKeys};

use crate::node::{Files, Identity, IdentityError};
use crate::{DEFAULT_CODE, Disk, Result, StoreError};

/// Other nodes may be claiming ids at the same time.
const MAX_ATTEMPTS: usize = 1000;

/// For a node known only from the others' directories. Not 0, which marks a node as new, so that a
/// blank directory cannot pass for it; a node that has started is past both.
const UNKNOWN_GENERATION: u64 = 1;

/// Returns the store's record, making one if the catalog has none.
///
/// `known` is what a node's directory says. A catalog without the store that a directory knows
/// has been lost, and is marked so that nobody takes it for an empty store.
pub(crate) async fn establish(
    catalog: &Catalog,
    known: Option<&Identity>,
    code: Option<Code>,
) -> Result<(StoreRecord, Code)> {
    let fresh_id = uuid::Uuid::new_v4().to_string();
    let store = catalog.update_store(|found| {
        let mut store = found.unwrap_or_else(|| match known {
            Some(known) => StoreRecord {
                id: known.store.clone(),
                code: known.code.clone(),
                needs_recovery: true,
                keys: known.keys.clone(),
            },
            None => StoreRecord {
                id: fresh_id.clone(),
                code: DEFAULT_CODE.into(),
                needs_recovery: false,
                keys: Vec::new(),
            },
        });
        if let Some(code) = code.filter(|_| known.is_none_or(|known| known.store == store.id)) {
            store.code = code.to_string();
        }
        store
    });
    let store = store.await?;
    catalog.bind(&store.id);
    if let Some(known) = known.filter(|known| known.store == store.id) {
        let roll = catalog.roll().await?;
        for member in known.members.iter().filter(|member| roll.node(member.id).is_none()) {
            catalog
                .save_node(&NodeRecord { generation: UNKNOWN_GENERATION, ..member.clone() }, 0)
                .await?;
        }
    }
    if store.needs_recovery {
        tracing::warn!("the catalog was lost; run `facstore recover` to rebuild it");
    }
    let code = store.code.parse().map_err(StoreError::Invalid)?;
    Ok((store, code))
}

/// Opens the store's keys, and leaves them under the current master key in the catalog and in
/// `store`. The `known` directories may have keys that a rebuilt catalog lacks.
pub(crate) async fn unlock(
    catalog: &Catalog,
    store: &mut StoreRecord,
    known: &[&Identity],
    masters: &MasterKeys,
) -> Result<Keyring> {
    let all_copies = |store: &StoreRecord| {
        let ours = known.iter().filter(|identity| identity.store == store.id);
        store
            .keys
            .iter()
            .chain(ours.flat_map(|identity| &identity.keys))
            .cloned()
            .collect::<Vec<_>>()
    };
    let rewrapped = catalog.update_store(|found| {
        let found = found.unwrap_or_else(|| store.clone());
        // A refusal changes nothing, and is met again below.
        let keys = masters.rewrap(&all_copies(&found)).unwrap_or_else(|_| found.keys.clone());
        StoreRecord { keys, ..found }
    });
    *store = rewrapped.await?;
    masters.open(&all_copies(store)).map_err(|error| StoreError::Invalid(error.to_string()))
}

/// A directory, and where its node can be found.
pub(crate) struct Applicant {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) found: std::result::Result<Identity, IdentityError>,
    pub(crate) address: String,
    pub(crate) zone: String,
    /// Whether a blank directory may stand in for the one that a known node has lost.
    pub(crate) may_replace: bool,
}

impl Applicant {
    pub(crate) fn new(disk: Arc<dyn Disk>, address: String, zone: String) -> Result<Self> {
        match Identity::read(disk.as_ref()) {
            Err(IdentityError::Format(newer @ facstore_codec::FormatError::Newer { .. })) => {
                Err(newer.into())
            }
            found => Ok(Self { disk, found, address, zone, may_replace: false }),
        }
    }

    /// Gives the directory its node: the one it names, else the one that had its address, else a
    /// new one. A directory that should hold something else is left as it is, and its node is down.
    pub(crate) async fn enrol(
        self,
        catalog: &Catalog,
        (store, keys): (&StoreRecord, &Keyring),
        taken: &[u32],
    ) -> Result<(NodeRecord, Files)> {
        let ours = self
            .found
            .as_ref()
            .ok()
            .filter(|found| found.store == store.id && !taken.contains(&found.node));
        for _ in 0..MAX_ATTEMPTS {
            let roll = catalog.roll().await?;
            let known = match ours {
                Some(identity) => roll.node(identity.node),
                None => roll.nodes.iter().find(|node| {
                    let node = &node.record;
                    node.address == self.address
                        && node.state() != NodeState::Retired
                        && !taken.contains(&node.id)
                }),
            };
            let next_id = roll.nodes.last().map_or(0, |last| last.record.id + 1);
            let unknown = NodeRecord {
                id: ours.map_or(next_id, |identity| identity.node),
                ..NodeRecord::default()
            };
            let (mut record, revision) =
                known.map_or((unknown, 0), |known| (known.record.clone(), known.revision));
            let is_new = (record.generation == 0 || self.may_replace)
                && self.found.as_ref().is_err_and(IdentityError::is_unclaimed);
            if known.is_none() && ours.is_none() && !is_new {
                return Err(StoreError::Invalid(format!(
                    "cannot use {}: {}",
                    self.address,
                    self.objection(store)
                )));
            }
            if let Some(identity) = ours {
                self.compare_generations(identity, &record, catalog).await?;
                record.generation =
                    record.generation.max(identity.generation).max(UNKNOWN_GENERATION) + 1;
            }
            (record.address, record.zone) = (self.address.clone(), self.zone.clone());
            if !catalog.save_node(&record, revision).await? {
                continue;
            }
            let identity = Identity {
                store: store.id.clone(),
                node: record.id,
                generation: record.generation,
                code: store.code.clone(),
                members: members(&roll),
                keys: store.keys.clone(),
            };
            if is_new {
                // The generation rises only once the directory is ready, so a crash in between is
                // finished by the next start. The rise tells the leader to refill the node.
                identity
                    .write(self.disk.as_ref())
                    .map_err(|error| StoreError::io(&self.address, error))?;
                return Box::pin(Self { found: Ok(identity), ..self }.enrol(
                    catalog,
                    (store, keys),
                    taken,
                ))
                .await;
            }
            // A full disk must not keep a node from starting: it can still read and delete.
            if let Some(Err(error)) = ours.map(|_| identity.write(self.disk.as_ref())) {
                tracing::warn!(node = record.id, "cannot update its identity file: {error}");
            }
            return Ok((record, Files::new(self.disk, identity, keys.clone())));
        }
        Err(StoreError::Unavailable("too many nodes are joining at once".into()))
    }

    pub(crate) fn objection(&self, store: &StoreRecord) -> String {
        match &self.found {
            Ok(found) if found.store == store.id => format!("it is a copy of node {}", found.node),
            Ok(_) => "it belongs to another store".into(),
            Err(error) => error.to_string(),
        }
    }

    async fn compare_generations(
        &self,
        identity: &Identity,
        record: &NodeRecord,
        catalog: &Catalog,
    ) -> Result<()> {
        let (node, address) = (record.id, &self.address);
        if identity.generation < record.generation {
            tracing::warn!(
                node,
                "{address} is a stale copy of its directory; repair will add what it lacks"
            );
        } else if identity.generation > record.generation && record.generation != UNKNOWN_GENERATION
        {
            tracing::warn!(node, "the catalog is older than {address}; run `facstore recover`");
            catalog.set_needs_recovery(true).await?;
        }
        Ok(())
    }
}

/// The nodes as a directory remembers them.
pub(crate) fn members(roll: &Roll) -> Vec<NodeRecord> {
    roll.nodes.iter().map(|node| NodeRecord { generation: 0, ..node.record.clone() }).collect()
}

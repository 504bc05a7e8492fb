//! Fetching manifests: many in a request, from whichever node has a good copy.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use facstore_catalog::ObjectRecord;
use facstore_codec::{FormatError, Manifest, NodeId, ObjectId};
use futures::future::join_all;
use tokio::time::timeout;

use crate::wire::{Call, Fault, FaultKind, MAX_NAMES, Names};
use crate::{Object, Result, Store, StoreError, Traffic};

impl Store {
    /// Pairs records with their manifests. A few requests for each node serve any number.
    pub async fn load(&self, records: &[Arc<ObjectRecord>]) -> Result<Vec<Object>> {
        let cached =
            |record: &Arc<ObjectRecord>| Some((record.id, self.manifests.get(&record.id)?));
        let mut found: HashMap<ObjectId, Arc<Manifest>> =
            records.iter().filter_map(cached).collect();
        let copies = records.iter().map(|record| record.manifest_nodes.len()).max().unwrap_or(0);
        let mut faults = HashMap::new();
        // The first pass over the copies does not wait for a slow node; the second does.
        for round in 0..2 * copies {
            let mut wanted = BTreeMap::<NodeId, Vec<&ObjectRecord>>::new();
            for record in records.iter().filter(|record| !found.contains_key(&record.id)) {
                if let Some(node) = record.manifest_nodes.get(round % copies) {
                    wanted.entry(*node).or_default().push(record);
                }
            }
            if round == copies && !wanted.is_empty() {
                self.recheck_nodes(crate::roster::LAST_WAIT).await;
                faults.clear();
            }
            let ask = |(node, records): (NodeId, Vec<_>)| async move {
                (node, self.fetch_manifests(node, &records, round >= copies).await, records)
            };
            for (node, reply, records) in join_all(wanted.into_iter().map(ask)).await {
                let copies = reply.unwrap_or_else(|fault| {
                    faults.insert(node, fault);
                    Vec::new()
                });
                for (record, bytes) in records.iter().zip(copies) {
                    match Manifest::decode(&bytes) {
                        Ok(manifest) if describes(&manifest, record) => {
                            let manifest = Arc::new(manifest);
                            self.manifests.insert(record.id, manifest.clone());
                            found.insert(record.id, manifest);
                        }
                        Err(newer @ FormatError::Newer { .. }) => return Err(newer.into()),
                        _ => {}
                    }
                }
            }
        }
        let pair = |record: &Arc<ObjectRecord>| match found.get(&record.id) {
            Some(manifest) => Ok(Object { record: record.clone(), manifest: manifest.clone() }),
            None => Err(no_manifest(record, &faults)),
        };
        records.iter().map(pair).collect()
    }

    async fn fetch_manifests(
        &self,
        node: NodeId,
        records: &[&ObjectRecord],
        patient: bool,
    ) -> std::result::Result<Vec<Bytes>, Fault> {
        let ids: Vec<ObjectId> = records.iter().map(|record| record.id).collect();
        let reading = self.read_manifests(node, &ids);
        if patient {
            return reading.await;
        }
        let late = || FaultKind::Failed.because(format!("node {node} is slow"));
        if self.roster.get(node).is_some_and(|peer| peer.is_slow()) {
            return Err(late());
        }
        // Each manifest is a file to open, which costs about as much as reading this many bytes.
        let bytes = records.iter().map(|record| record.manifest_bytes + (64 << 10)).sum();
        timeout(self.hedging.reads.delay(bytes) * 2, reading).await.map_err(|_| late())?
    }

    /// A node's copies as they are, empty where it has none.
    pub(crate) async fn read_manifests(
        &self,
        node: NodeId,
        ids: &[ObjectId],
    ) -> std::result::Result<Vec<Bytes>, Fault> {
        let mut copies = Vec::with_capacity(ids.len());
        while copies.len() < ids.len() && node != ObjectRecord::NOWHERE {
            let names = Names::of(ids[copies.len()..].iter().take(MAX_NAMES));
            let reply =
                self.roster.call(node, Call::ReadManifests(names), &Traffic::default()).await?;
            if reply.manifests.is_empty() {
                return Err(FaultKind::Failed.because(format!("node {node} sent an empty reply")));
            }
            copies.extend(reply.manifests);
        }
        Ok(copies)
    }
}

/// Reads index the record by the manifest's segments, so the two must agree.
fn describes(manifest: &Manifest, record: &ObjectRecord) -> bool {
    let plan = &manifest.plan;
    let lengths = record.stripes.iter().flatten().map(|&(_, len)| len);
    (manifest.id, plan.code()) == (record.id, record.code)
        && (0..plan.stripes()).flat_map(|stripe| plan.block_lengths(stripe)).eq(lengths)
}

fn no_manifest(record: &ObjectRecord, faults: &HashMap<NodeId, Fault>) -> StoreError {
    let message = format!("no node has a good manifest of {:?}", record.key);
    match record.manifest_nodes.iter().find_map(|node| faults.get(node)) {
        Some(fault) => StoreError::Unavailable(format!("{message} ({fault})")),
        None => StoreError::Lost(message),
    }
}

//! Retiring a node.

use std::time::Duration;

use facstore_catalog::{NodeRecord, NodeState};
use facstore_codec::NodeId;

use super::{Progress, Repaired};
use crate::{Result, Store, StoreError};

const EMPTYING_ATTEMPTS: usize = 5;
const EMPTYING_PAUSE: Duration = Duration::from_secs(1);

impl Store {
    /// Moves everything off a node, which may be down, and then takes it out of the store. If this
    /// stops early the node stays draining, and background repair goes on emptying it.
    pub async fn drain(&self, name: &str, progress: &Progress) -> Result<Repaired> {
        let roll = self.read_roll().await?;
        let members = || {
            roll.nodes
                .iter()
                .map(|node| &node.record)
                .filter(|node| node.state() != NodeState::Retired)
        };
        let found = members().find(|node| node.id.to_string() == name || node.address == name);
        let id = found
            .ok_or_else(|| StoreError::Invalid(format!("no node has the id or address {name:?}")))?
            .id;
        let holds = |object: &facstore_catalog::ObjectRecord| {
            object
                .stripes
                .iter()
                .flatten()
                .map(|(node, _)| node)
                .chain(&object.manifest_nodes)
                .any(|node| node.0 == id)
        };
        let objects = self.catalog.objects("", "", usize::MAX).await?;
        let codes = objects
            .iter()
            .filter(|object| holds(object))
            .map(|object| object.code)
            .chain([self.code]);
        let widest = codes.max_by_key(|code| code.width()).unwrap_or(self.code);
        let staying =
            members().filter(|node| node.id != id && node.state() == NodeState::Active).count();
        if staying < widest.width() {
            let needed = widest.width();
            return Err(StoreError::Invalid(format!(
                "code {widest} needs {needed} nodes, and only {staying} would be left; add one first"
            )));
        }

        self.set_state(id, NodeState::Draining).await?;
        let report = self.repair_after(self.config.upkeep.repair_grace, progress).await?;
        let check_empty = async || {
            let objects = self.catalog.objects("", "", usize::MAX).await?;
            let cause = report.problem.as_deref().unwrap_or("they came while it was being drained");
            match objects.iter().filter(|object| holds(object)).count() {
                0 => Ok(()),
                left => Err(StoreError::Unavailable(format!(
                    "node {id} still has parts of {left} objects: {cause}"
                ))),
            }
        };
        check_empty().await?;
        if let Err(error) = self.empty_disk(NodeId(id)).await {
            // Those of a put or a move that had not heard of the draining, and has committed since.
            check_empty().await?;
            tracing::warn!(node = id, "its old files stay on its disk: {error}");
        }
        self.set_state(id, NodeState::Retired).await?;
        Ok(report)
    }

    /// The last chance to do so. Waits a little for queries and background repair to let go.
    async fn empty_disk(&self, node: NodeId) -> Result<()> {
        for _ in 0..EMPTYING_ATTEMPTS {
            self.gc().await?;
            if self.inventory().await.files().all(|(holder, ..)| holder != node) {
                return Ok(());
            }
            tokio::time::sleep(EMPTYING_PAUSE).await;
        }
        Err(StoreError::Unavailable("they are in use, or the catalog does not list them".into()))
    }

    async fn set_state(&self, id: u32, state: NodeState) -> Result<()> {
        let roll = self.catalog.roll().await?;
        let saved = match roll.node(id) {
            Some(node) => {
                self.catalog
                    .save_node(
                        &NodeRecord { state: state.into(), ..node.record.clone() },
                        node.revision,
                    )
                    .await?
            }
            None => false,
        };
        self.read_roll().await?;
        if saved {
            Ok(())
        } else {
            Err(StoreError::Unavailable(format!("node {} changed just now", NodeId(id))))
        }
    }
}

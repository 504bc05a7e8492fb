//! The nodes as datafusion-distributed sees them: a URL for each, reached through the peer port.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{ChannelResolver, WorkerChannel, WorkerResolver};
use facstore_codec::NodeId;
use facstore_store::{Store, StoreError};
use url::Url;

use crate::context::Shared;
use crate::external;

const PROBE_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Network {
    store: Arc<Store>,
    /// Those that were ready when the query began.
    pub(super) nodes: Arc<[NodeId]>,
}

impl Network {
    pub(super) fn new(shared: &Shared) -> Self {
        Self { store: shared.store.clone(), nodes: shared.store.ready_nodes().into() }
    }

    /// The error for a node that no longer answers, if there is one.
    pub(super) async fn lost_node(&self) -> Option<DataFusionError> {
        self.store.probe_nodes(PROBE_WAIT).await;
        let lost = self.nodes.iter().find(|node| !self.store.is_ready(**node))?;
        Some(external(StoreError::Unavailable(format!("node {lost} was lost during the query"))))
    }
}

/// It names a node and no address, so a plan can reach nothing but the cluster's members.
pub(super) fn url_of(node: NodeId) -> Result<Url> {
    Url::parse(&format!("node:{}", node.0)).map_err(|error| exec_datafusion_err!("{error}"))
}

impl WorkerResolver for Network {
    fn get_urls(&self) -> Result<Vec<Url>> {
        self.nodes.iter().copied().map(url_of).collect()
    }
}

#[async_trait]
impl ChannelResolver for Network {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let node = NodeId(url.path().parse().map_err(crate::malformed)?);
        let channel = self.store.stage_channel(node).await.map_err(external)?;
        let service = tower::service_fn(move |call| channel.clone().call(call));
        Ok(create_worker_client(BoxCloneSyncChannel::new(service)))
    }
}

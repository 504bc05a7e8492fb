//! Work for other nodes' queries, moved off the network threads.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use datafusion_distributed::Worker;
use facstore_catalog::ObjectRecord;
use facstore_store::QueryService;
use tokio::runtime::Handle;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http;
use tower::ServiceExt;

use crate::context::Shared;
use crate::counters::Counters;
use crate::task::Tasks;
use crate::{copies, distributed, joined};

/// A stage's plan, with the records of the objects that it scans.
const MAX_PLAN_BYTES: usize = 256 << 20;

pub(crate) struct Peers {
    shared: Arc<Shared>,
    tasks: Tasks,
    worker: Worker,
    runtime: Handle,
}

impl Peers {
    pub(crate) fn serve(shared: &Arc<Shared>, runtime: Handle) -> Arc<Self> {
        let worker = distributed::worker(shared);
        let peers =
            Arc::new(Self { shared: shared.clone(), tasks: Tasks::new(shared), worker, runtime });
        shared.store.serve_queries(Arc::downgrade(&peers) as _);
        peers
    }

    /// The work ends if the peer stops waiting for it.
    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> SpawnedTask<T> {
        let _entered = self.runtime.enter();
        SpawnedTask::spawn(work)
    }
}

impl std::fmt::Debug for Peers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Peers")
    }
}

#[async_trait]
impl QueryService for Peers {
    async fn run_task(self: Arc<Self>, task: Bytes) -> Result<Bytes, String> {
        let peers = self.clone();
        let answering = self.spawn(async move { peers.tasks.answer(&peers.shared, task).await });
        joined(answering).await.map_err(|error| error.to_string())
    }

    async fn rebuild_extent(self: Arc<Self>, lost: ObjectRecord) -> Result<Option<u64>, String> {
        let (shared, counters) = (self.shared.clone(), Arc::<Counters>::default());
        let rebuilding = self.spawn(async move {
            copies::rebuild(&shared, &lost, counters.clone())
                .await
                .map(|is_written| is_written.then(|| counters.traffic.bytes()))
        });
        joined(rebuilding).await.map_err(|error| error.to_string())
    }

    async fn serve_stage(self: Arc<Self>, call: http::Request<Body>) -> http::Response<Body> {
        let server =
            self.worker.clone().into_worker_server().max_decoding_message_size(MAX_PLAN_BYTES);
        match self.spawn(server.oneshot(call)).await {
            Ok(Ok(response)) => response,
            Err(error) => Status::internal(error.to_string()).into_http(),
        }
    }
}

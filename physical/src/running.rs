//! A statement while it runs: its slot, its deadline and its entry in the log.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::context::{Context, Shared};
use crate::query_log::{End, Query};
use crate::{Caller, Refusal, joined};

/// Batches that may wait for a slow client before the query pauses.
const BUFFERED_BATCHES: usize = 2;

/// Marks its statement cancelled if it is dropped before the statement ends.
pub(crate) struct Running {
    pub(crate) context: Arc<Context>,
    _slot: OwnedSemaphorePermit,
}

impl Running {
    /// Fails at once if the server is full. A queue would only hide that.
    pub(crate) fn begin(shared: &Arc<Shared>, query: Arc<Query>, caller: Caller) -> Result<Self> {
        let busy = Refusal::Busy(shared.limits.concurrent_statements);
        let slot = shared
            .slots
            .clone()
            .try_acquire_owned()
            .map_err(|_| busy)
            .inspect_err(|busy| query.fail(busy))?;
        Ok(Self { context: Context::new(shared.clone(), query, caller), _slot: slot })
    }

    /// Runs a part of the statement until it ends, is cancelled or is out of time.
    pub(crate) async fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.run_for(self.context.shared.limits.timeout, work).await
    }

    pub(crate) async fn run_for<T>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let query = &self.context.query;
        let outcome = tokio::select! {
            biased;
            () = query.cancelled() => {
                query.end(End::Cancelled);
                Err(Refusal::Cancelled.into())
            }
            () = tokio::time::sleep(timeout.saturating_sub(query.duration())) => Err(Refusal::TimedOut(timeout).into()),
            outcome = work => outcome,
        };
        outcome.inspect_err(|error| query.fail(error))
    }

    pub(crate) fn finish(&self, rows: u64) {
        self.context.query.end(End::Finished { rows });
    }

    /// Polls `batches` on the current runtime, and hands them to whoever polls the result.
    pub(crate) fn stream(
        self,
        mut batches: SendableRecordBatchStream,
    ) -> SendableRecordBatchStream {
        let schema = batches.schema();
        let (sender, mut receiver) = mpsc::channel(BUFFERED_BATCHES);
        let task = SpawnedTask::spawn(async move {
            let forward = async {
                let mut rows = 0;
                while let Some(batch) = batches.try_next().await? {
                    rows += batch.num_rows() as u64;
                    if sender.send(batch).await.is_err() {
                        return Ok(());
                    }
                }
                self.finish(rows);
                Ok(())
            };
            self.run(forward).await
        });
        // The channel closes however the task ends, so only the task can say that the result is whole.
        let failure =
            stream::once(joined(task)).filter_map(|end| std::future::ready(end.err().map(Err)));
        let batches =
            stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure);
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.context.query.end(End::Cancelled);
    }
}

//! The work that a store does unasked.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::Store;

const PROBE_EVERY: Duration = Duration::from_secs(1);
const COLLECT_EVERY: Duration = Duration::from_secs(10);
/// Lets a burst of deletions be collected together.
const COLLECT_AFTER: Duration = Duration::from_millis(100);

impl Store {
    /// Runs until it is dropped.
    pub async fn run_background(&self) {
        tokio::join!(self.watch_nodes(), self.keep_collecting());
    }

    async fn watch_nodes(&self) {
        loop {
            sleep(PROBE_EVERY).await;
            self.roster.probe_all().await;
        }
    }

    async fn keep_collecting(&self) {
        loop {
            if let Err(error) = self.collect_garbage().await {
                tracing::debug!("collection is put off: {error}");
            }
            let _ = timeout(COLLECT_EVERY, self.garbage_made.notified()).await;
            sleep(COLLECT_AFTER).await;
        }
    }
}

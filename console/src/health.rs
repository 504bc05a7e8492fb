//! The store's health, for the page and the metrics.

use std::sync::Arc;
use std::time::Duration;

use facstore_catalog::NodeState;
use facstore_flight_server::storage_status;
use facstore_store::{Health, NodeHealth};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::{Console, Result};

const LEAST_AGE: Duration = Duration::from_secs(1);
const MOST_AGE: Duration = Duration::from_secs(60);
/// A survey lists every file, so it takes at most this share of the time, however many look.
const PAUSE_TIMES: u32 = 20;

/// The last one, and until when it is served.
#[derive(Default)]
pub(crate) struct Survey(Mutex<Option<(Result<Arc<Health>>, Instant)>>);

impl Console {
    pub(crate) async fn health(&self) -> Result<Arc<Health>> {
        let (mut last, began) = (self.survey.0.lock().await, Instant::now());
        if let Some((health, _)) = last.as_ref().filter(|(_, until)| began < *until) {
            return health.clone();
        }
        let health = self.store.health().await.map(Arc::new).map_err(storage_status);
        let pause = if health.is_ok() { began.elapsed() * PAUSE_TIMES } else { LEAST_AGE };
        *last = Some((health.clone(), Instant::now() + pause.clamp(LEAST_AGE, MOST_AGE)));
        health
    }

    pub(crate) async fn cluster(&self) -> Result<Value> {
        let (health, (done, total)) = tokio::join!(self.health(), self.store.repair_progress());
        let node = |NodeHealth { record, problem, used_bytes, blocks }: &NodeHealth| {
            json!({
                "id": record.id,
                "address": record.address,
                "zone": record.zone,
                "draining": record.state() == NodeState::Draining,
                "problem": problem,
                "used_bytes": used_bytes,
                "blocks": blocks,
            })
        };
        let health = health?;
        Ok(json!({
            "code": self.store.code().to_string(),
            "nodes": health.nodes.iter().map(node).collect::<Value>(),
            "needs_recovery": health.needs_recovery,
            "objects": health.objects,
            "size_bytes": health.size_bytes,
            "copy_bytes": health.copy_bytes,
            "stripes": health.stripes,
            "degraded_stripes": health.degraded_stripes,
            "degraded_manifests": health.degraded_manifests,
            "unreadable_stripes": health.unreadable_stripes,
            "lost_extents": health.lost_extents,
            "tolerable_failures": health.tolerable_failures,
            "repair": { "done": done, "total": total },
        }))
    }
}

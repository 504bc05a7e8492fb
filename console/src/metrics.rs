//! `/metrics`. Statements are counted as they end, and the store is looked at when asked.

use facstore_physical::{Caller, Engine};
use facstore_store::Health;
use prometheus::{
    Histogram, HistogramOpts, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TEXT_FORMAT,
    TextEncoder, exponential_buckets,
};
use tonic::Status;

use crate::Console;
use crate::reply::Reply;

type Result<T> = prometheus::Result<T>;

pub(crate) struct Metrics(Registry);

fn registry() -> Result<Registry> {
    Registry::new_custom(Some("facstore".into()), None)
}

impl Metrics {
    pub(crate) fn of(engine: &Engine) -> Result<Self> {
        let counter = |name, help, label| IntCounterVec::new(Opts::new(name, help), &[label]);
        let ended = counter("statements_total", "Statements that this node coordinated", "state")?;
        let bytes = counter(
            "statement_bytes_total",
            "Bytes that they scanned, and moved between nodes",
            "kind",
        )?;
        let chunks =
            counter("statement_chunks_total", "Chunks, by what they did with them", "fate")?;
        let options = HistogramOpts::new("statement_seconds", "How long they took");
        let seconds = Histogram::with_opts(options.buckets(exponential_buckets(0.001, 4.0, 11)?))?;
        let registry = registry()?;
        for each in [&ended, &bytes, &chunks] {
            registry.register(Box::new(each.clone()))?;
        }
        registry.register(Box::new(seconds.clone()))?;
        // A series that begins with its first event would show no rise for it.
        ["finished", "failed", "cancelled"]
            .into_iter()
            .for_each(|state| ended.with_label_values(&[state]).reset());
        engine.observe(move |query| {
            ended.with_label_values(&[query.state]).inc();
            seconds.observe(query.duration.as_secs_f64());
            for (name, amount) in &query.figures {
                match name.split_once('_') {
                    Some(("bytes", kind)) => bytes.with_label_values(&[kind]).inc_by(*amount),
                    Some(("chunks", fate)) => chunks.with_label_values(&[fate]).inc_by(*amount),
                    _ => {}
                }
            }
        });
        Ok(Self(registry))
    }
}

impl Console {
    /// Without the catalog there are fewer, and one says so.
    pub(crate) async fn metrics(&self) -> crate::Result<Reply> {
        let (health, (done, total)) = tokio::join!(self.health(), self.store.repair_progress());
        let all = self.engine.queries(&Caller { is_admin: true, ..Caller::default() });
        let running = all.iter().filter(|query| query.state == "running").count() as u64;
        let own = [
            ("catalog_up", "Whether this node can read the catalog", health.is_ok().into()),
            ("statements_running", "Statements that this node is coordinating", running),
            (
                "repair_steps_left",
                "Stripes and extents that running repairs have yet to do",
                total.saturating_sub(done),
            ),
        ];
        let text = || {
            let now = registry()?;
            add_gauges(&now, &own)?;
            health.iter().try_for_each(|health| add_health(&now, health))?;
            TextEncoder::new().encode_to_string(&[self.metrics.0.gather(), now.gather()].concat())
        };
        Ok(Reply::of(TEXT_FORMAT, text().map_err(|error| Status::internal(error.to_string()))?))
    }
}

fn add_gauges(registry: &Registry, gauges: &[(&str, &str, u64)]) -> Result<()> {
    gauges.iter().try_for_each(|&(name, help, value)| {
        let gauge = IntGauge::new(name, help)?;
        gauge.set(value as i64);
        registry.register(Box::new(gauge))
    })
}

fn add_health(registry: &Registry, health: &Health) -> Result<()> {
    let gauges = [
        (
            "needs_recovery",
            "Whether the catalog was lost and awaits `recover`",
            health.needs_recovery.into(),
        ),
        ("objects", "Objects in the store", health.objects),
        ("object_bytes", "Their size, without parity", health.size_bytes),
        ("copy_bytes", "What the copies of optimized tables take", health.copy_bytes),
        ("stripes", "Stripes in the store", health.stripes),
        ("degraded_stripes", "Stripes that lack a block", health.degraded_stripes),
        ("unreadable_stripes", "Stripes with too few blocks in reach", health.unreadable_stripes),
        (
            "degraded_manifests",
            "Objects that lack one of their manifests",
            health.degraded_manifests,
        ),
        ("lost_extents", "Extents of optimized tables that await repair", health.lost_extents),
        (
            "tolerable_failures",
            "How many more nodes the worst-off object could lose",
            health.tolerable_failures as u64,
        ),
    ];
    add_gauges(registry, &gauges)?;
    let by_node = |name, help| IntGaugeVec::new(Opts::new(name, help), &["node", "zone"]);
    let up = by_node("node_up", "Whether the node answers this one")?;
    let used = by_node("node_used_bytes", "What the files of a node that is up take")?;
    for node in &health.nodes {
        let labels = [&node.record.id.to_string(), &node.record.zone];
        up.with_label_values(&labels).set(node.problem.is_none().into());
        if node.problem.is_none() {
            used.with_label_values(&labels).set(node.used_bytes as i64);
        }
    }
    [up, used].into_iter().try_for_each(|gauges| registry.register(Box::new(gauges)))
}

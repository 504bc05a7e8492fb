//! `facstore serve`: wires a store, an engine, the Flight SQL service and the S3 API together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use facstore_flight_server::{Auth, Server};
use facstore_physical::{Engine, Limits};
use facstore_s3_gateway::Gateway;
use facstore_store::{Config, Embedded, Joining, UpkeepConfig};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture, Shared, try_join};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tonic::transport::ServerTlsConfig;

use super::{cluster, s3, say, storage, tls};
use crate::arguments::{Serve, ServerOptions};

pub(super) const USERS_FILE: &str = "users.toml";
const SPILL_DIR: &str = "query-spill";
/// How long calls in progress may go on after a signal to stop.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
/// Queries need so much memory before any is spared for a cache.
const UNCACHED_BYTES: u64 = 256 << 20;
/// File handles left for blocks, peers and spills when all connections are taken.
const RESERVED_HANDLES: u64 = 512;

type Stop = Shared<BoxFuture<'static, ()>>;

pub(super) async fn run(Serve { data, server, cluster }: Serve) -> Result<()> {
    let stop = stop_signal()?;
    let starting =
        async { start(&data, &server, cluster::joining(cluster).await?, stop.clone()).await };
    let (urls, serving) = tokio::select! {
        started = starting => started?,
        () = stop.clone() => return Ok(()),
    };
    say(format!("facstore is listening on {}{}", urls.flight, urls.s3_line()))?;
    serving.await
}

pub(super) struct Urls {
    pub(super) flight: String,
    s3: Option<String>,
}

impl Urls {
    /// A further line of output, if there is an S3 listener.
    pub(super) fn s3_line(&self) -> String {
        self.s3.as_ref().map(|url| format!("\nthe S3 API is at {url}")).unwrap_or_default()
    }
}

/// Returns the server's URLs once it is ready, and the future that serves until `stop`.
pub(super) async fn start(
    data: &Path,
    options: &ServerOptions,
    joining: Option<Joining>,
    stop: Stop,
) -> Result<(Urls, impl Future<Output = Result<()>> + use<>)> {
    let identity = tls::identity(&options.tls_cert, &options.tls_key, "--tls-cert and --tls-key")?;
    let auth = auth(data, options, resolve(&options.listen).await?, identity.is_some())?;
    let auth = Arc::new(auth);
    let s3 = match &options.storage.s3_listen {
        Some(address) => Some((address, s3::keys(options, &auth)?, s3::tls(options)?)),
        None => None,
    };
    let upkeep = UpkeepConfig {
        repair_grace: options.repair_grace,
        scrub_interval: options.scrub_interval,
        bytes_per_second: options.upkeep_rate,
        rebalance_interval: options.rebalance_interval,
        rebalance_bytes_per_second: options.rebalance_rate,
    };
    let config = Config {
        code: options.code,
        budget: options.budget,
        spool_dir: data.into(),
        late_binding: options.late_binding.into(),
        upkeep,
        master_keys: storage::master_keys(&options.storage)?,
        clouds: storage::clouds(&options.storage)?,
    };
    // A port that is taken should stop a node before it has joined anything.
    for address in options.storage.s3_listen.iter().chain([&options.listen]) {
        drop(bind(address).await?);
    }
    let store = match joining {
        Some(_) if options.node_dir.len() > 1 => {
            bail!("a cluster node has one directory; run a node for each disk")
        }
        Some(joining) => {
            joining.start(data, options.node_dir.first().map(AsRef::as_ref), config).await?
        }
        None => Embedded::in_dir(data, &options.node_dir, &config).await?.start(config).await?,
    };
    let engine = Arc::new(Engine::new(store.clone(), limits(data, options)?)?);
    let server = Server::new(store.clone(), engine.clone(), auth);
    let max_connections = max_connections(options)?;

    // Bound last, so that a client that can connect also gets answers.
    let (mut s3_url, mut serving_s3) = (None, None);
    if let Some((address, keys, tls)) = s3 {
        let listener = bind(address).await?;
        let at = listener.local_addr()?;
        if tls.is_none() && !at.ip().is_loopback() {
            tracing::warn!(
                "S3 data crosses the network in the clear; pass --tls-cert and --tls-key"
            );
        }
        s3_url = Some(format!("{}://{at}", if tls.is_some() { "https" } else { "http" }));
        let gateway = Gateway::new(store.clone(), engine, keys, &options.storage.s3_domain);
        serving_s3 = Some(gateway.serve(listener, tls, max_connections, stop.clone()));
    }
    let listener = bind(&options.listen).await?;
    let url = format!(
        "{}://{}",
        if identity.is_some() { "grpc+tls" } else { "grpc" },
        listener.local_addr()?
    );
    let tls = identity
        .map(|identity| ServerTlsConfig::new().identity(identity).timeout(Duration::from_secs(10)));
    let serving = server
        .serve(listener, tls, max_connections, stop.clone())
        .context("cannot use the TLS certificate")?;
    let serving = try_join(serving, OptionFuture::from(serving_s3).map(Ok));
    Ok((Urls { flight: url, s3: s3_url }, async move {
        let overdue = stop.then(|()| tokio::time::sleep(SHUTDOWN_GRACE));
        tokio::select! {
            served = serving => served.map(drop)?,
            () = overdue => tracing::warn!("stopping with calls still in progress"),
            () = store.run_background() => {}
        }
        store.leave().await;
        Ok(())
    }))
}

fn auth(data: &Path, options: &ServerOptions, address: SocketAddr, has_tls: bool) -> Result<Auth> {
    let path = options.users.clone().unwrap_or_else(|| data.join(USERS_FILE));
    let auth = Auth::new(path.clone(), options.token_lifetime)
        .with_context(|| format!("cannot use {}", path.display()))?;
    ensure!(
        auth.has_logins() || options.users.is_none(),
        "{} does not exist; make it with `facstore user add`",
        path.display()
    );
    if !address.ip().is_loopback() {
        ensure!(
            auth.has_logins() || options.allow_anonymous,
            "{address} is not a loopback address, and there are no users; \
             add one with `facstore user add`, or pass --allow-anonymous"
        );
        if auth.has_logins() && !has_tls {
            tracing::warn!(
                "passwords and data cross the network in the clear; pass --tls-cert and --tls-key"
            );
        }
    }
    Ok(auth)
}

/// Call once the store has locked `data`, since this clears the spills of an earlier run.
fn limits(data: &Path, options: &ServerOptions) -> Result<Limits> {
    let memory = options.memory_limit.unwrap_or_else(|| available_memory() / 2);
    let cache = options.cache_size.unwrap_or(memory.saturating_sub(UNCACHED_BYTES) / 4);
    ensure!(cache < memory, "--cache-size is part of --memory-limit, so it must be smaller");
    let spill_dir = data.join(SPILL_DIR);
    // If this fails, the space stays taken and nothing else is wrong.
    let _ = std::fs::remove_dir_all(&spill_dir);
    Ok(Limits {
        memory_bytes: (memory - cache) as usize,
        cache_bytes: cache,
        spill_dir,
        timeout: options.query_timeout,
        concurrent_statements: options.max_queries as usize,
    })
}

/// The machine's memory or its container's, and a guess where neither can be read.
fn available_memory() -> u64 {
    let first_number = |path: &str| {
        std::fs::read_to_string(path)
            .ok()?
            .split_whitespace()
            .find_map(|word| word.parse::<u64>().ok())
    };
    let machine = first_number("/proc/meminfo").map(|kibibytes| kibibytes << 10);
    machine.into_iter().chain(first_number("/sys/fs/cgroup/memory.max")).min().unwrap_or(4 << 30)
}

/// For each listener.
fn max_connections(options: &ServerOptions) -> Result<usize> {
    let handles = rlimit::increase_nofile_limit(u64::MAX)?;
    // An S3 connection may have a spool file too.
    let each = if options.storage.s3_listen.is_some() { 3 } else { 1 };
    let affordable = handles.saturating_sub(RESERVED_HANDLES).max(handles / 4) / each;
    if affordable < options.max_connections.into() {
        tracing::warn!("the limit of {handles} open files allows only {affordable} connections");
    }
    Ok(affordable.min(options.max_connections.into()) as usize)
}

pub(super) async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(resolve(address).await?)
        .await
        .with_context(|| format!("cannot listen on {address}"))
}

async fn resolve(address: &str) -> Result<SocketAddr> {
    let found = tokio::net::lookup_host(address)
        .await
        .with_context(|| format!("{address:?} is not a HOST:PORT to listen on"))?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{address:?} has no address"))
}

/// Completes on SIGTERM or Ctrl-C, including one that arrives before it is awaited.
pub(super) fn stop_signal() -> Result<Stop> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    Ok(stop.boxed().shared())
}

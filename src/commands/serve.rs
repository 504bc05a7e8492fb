//! `facstore serve`: wires a store, an engine and the Flight SQL service together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use facstore_flight_server::Server;
use facstore_physical::{ChunkTasks, Engine};
use facstore_store::{Config, Embedded, Joining, Store, UpkeepConfig};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::say;
use crate::arguments::{Serve, ServerOptions};

/// How long calls in progress may go on after a signal to stop.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

pub(super) async fn run(Serve { data, server, cluster }: Serve) -> Result<()> {
    let stop = stop_signal()?;
    let mut stop = std::pin::pin!(stop);
    let starting =
        async { Node::start(&data, &server, super::cluster::joining(cluster).await?).await };
    let node = tokio::select! {
        node = starting => node?,
        () = &mut stop => return Ok(()),
    };
    say(format!("facstore is listening on {}", node.url))?;
    node.serve(stop).await
}

/// A server that is ready, and whose port is bound.
pub(super) struct Node {
    pub(super) url: String,
    store: Arc<Store>,
    listener: TcpListener,
}

impl Node {
    pub(super) async fn start(
        data: &Path,
        options: &ServerOptions,
        joining: Option<Joining>,
    ) -> Result<Self> {
        facstore_codec::check_cpu().map_err(|problem| anyhow!(problem))?;
        let address = resolve(&options.listen).await?;
        if !address.ip().is_loopback() && !options.allow_anonymous {
            bail!("{address} is not a loopback address, and facstore has no logins to protect it");
        }
        let upkeep = UpkeepConfig {
            repair_grace: options.repair_grace,
            scrub_interval: options.scrub_interval,
            bytes_per_second: options.upkeep_rate,
        };
        let config =
            Config { code: options.code, budget: options.budget, spool_dir: data.into(), upkeep };
        let runner = Arc::new(ChunkTasks::default());
        // A port that is taken should stop a node before it has joined anything.
        drop(bind(&options.listen).await?);
        let store = match joining {
            Some(_) if !options.node_dir.is_empty() => {
                bail!("a cluster node has one directory; run a node for each disk")
            }
            Some(joining) => joining.start(data, config, runner).await?,
            None => {
                Embedded::in_dir(data, &options.node_dir, &config)
                    .await?
                    .start(config, runner)
                    .await?
            }
        };
        // Bound last, so that a client that can connect also gets answers.
        let listener = bind(&options.listen).await?;
        Ok(Self { url: format!("grpc://{}", listener.local_addr()?), store, listener })
    }

    pub(super) async fn serve(self, stop: impl Future<Output = ()>) -> Result<()> {
        let server = Server::new(self.store.clone(), Arc::new(Engine::new(self.store.clone())?));
        let stop = futures::FutureExt::shared(stop);
        let overdue = async {
            stop.clone().await;
            tokio::time::sleep(SHUTDOWN_GRACE).await;
        };
        tokio::select! {
            served = server.serve(self.listener, stop.clone()) => served?,
            () = overdue => tracing::warn!("stopping with calls still in progress"),
            () = self.store.run_background() => {}
        }
        self.store.leave().await;
        Ok(())
    }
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
pub(super) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

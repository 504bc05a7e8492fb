//! `facstore serve`: wires a store, an engine and the Flight SQL service together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use facstore_flight_server::Server;
use facstore_physical::{ChunkTasks, Engine};
use facstore_store::{Config, Embedded, Store};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::say;
use crate::arguments::{Serve, ServerOptions};

/// How long calls in progress may go on after a signal to stop.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

pub(super) async fn run(Serve { data, server }: Serve) -> Result<()> {
    let stop = stop_signal()?;
    let node = Node::start(&data, &server).await?;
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
    pub(super) async fn start(data: &Path, options: &ServerOptions) -> Result<Self> {
        facstore_codec::check_cpu().map_err(|problem| anyhow!(problem))?;
        let address = resolve(&options.listen).await?;
        if !address.ip().is_loopback() {
            bail!("{address} is not a loopback address, and facstore has no logins to protect it");
        }
        let config = Config { code: options.code, budget: options.budget, spool_dir: data.into() };
        let parts = Embedded::in_dir(data, &options.node_dir, &config).await?;
        let store = parts.start(config, Arc::new(ChunkTasks::default())).await?;
        // Bound last, so that a client that can connect also gets answers.
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))?;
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
        Ok(())
    }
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

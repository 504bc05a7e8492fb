//! Sockets to listen on, and the signal to stop.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

pub(super) type Stop = Shared<BoxFuture<'static, ()>>;

pub(super) async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(resolve(address).await?)
        .await
        .with_context(|| format!("cannot listen on {address}"))
}

pub(super) async fn resolve(address: &str) -> Result<SocketAddr> {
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

//! `facstore serve`: wires a store, an engine and the listeners together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use facstore_console::Console;
use facstore_flight_server::{Auth, Server};
use facstore_http_listener::Listener;
use facstore_physical::Engine;
use facstore_s3_gateway::Gateway;
use facstore_store::{Config, Embedded, Joining, UpkeepConfig};
use futures::FutureExt;
use futures::future::{join_all, try_join};
use tonic::transport::ServerTlsConfig;

use super::limits::{limits, max_connections};
use super::listening::{Stop, bind, resolve, stop_signal};
use super::{cluster, s3, say, storage, tls};
use crate::arguments::{Serve, ServerOptions};

pub(super) const USERS_FILE: &str = "users.toml";
/// How long calls in progress may go on after a signal to stop.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
const CONSOLE_CONNECTIONS: usize = 256;

pub(super) async fn run(Serve { data, server, cluster }: Serve) -> Result<()> {
    let stop = stop_signal()?;
    let starting =
        async { start(&data, &server, cluster::joining(cluster).await?, stop.clone()).await };
    let (urls, serving) = tokio::select! {
        started = starting => started?,
        () = stop.clone() => return Ok(()),
    };
    say(format!("facstore is listening on {}{}", urls.flight, urls.others))?;
    serving.await
}

pub(super) struct Urls {
    pub(super) flight: String,
    /// A further line of output for each other listener.
    pub(super) others: String,
}

/// Returns the server's URLs once it is ready, and the future that serves until `stop`.
pub(super) async fn start(
    data: &Path,
    options: &ServerOptions,
    joining: Option<Joining>,
    stop: Stop,
) -> Result<(Urls, impl Future<Output = Result<()>> + use<>)> {
    let identity = tls::identity(&options.tls_cert, &options.tls_key, "--tls-cert and --tls-key")?;
    let mut addresses = Vec::new();
    for address in options.http_listen.iter().chain([&options.listen]) {
        addresses.push(resolve(address).await?);
    }
    let auth = Arc::new(auth(data, options, &addresses, identity.is_some())?);
    let s3 = match &options.storage.s3_listen {
        Some(address) => Some((address, s3::keys(options, &auth)?)),
        None => None,
    };
    let http_addresses = options.storage.s3_listen.iter().chain(&options.http_listen);
    let http_tls = if http_addresses.clone().count() > 0 { tls::for_http(options)? } else { None };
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
    for address in http_addresses.chain([&options.listen]) {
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
    if options.restored_catalog {
        store.catalog().set_needs_recovery(true).await?;
    }
    let engine = Arc::new(Engine::new(store.clone(), limits(data, options)?)?);
    let server = Server::new(store.clone(), engine.clone(), auth.clone());
    let max_connections = max_connections(options)?;

    // Bound last, so that a client that can connect also gets answers.
    let (mut others, mut serving_http) = (String::new(), Vec::new());
    if let Some((address, keys)) = s3 {
        let listener =
            Listener { socket: bind(address).await?, tls: http_tls.clone(), max_connections };
        if listener.tls.is_none() && !listener.socket.local_addr()?.ip().is_loopback() {
            tracing::warn!(
                "S3 data crosses the network in the clear; pass --tls-cert and --tls-key"
            );
        }
        others += &format!("\nthe S3 API is at {}", listener.url()?);
        let gateway = Gateway::new(store.clone(), engine.clone(), keys, &options.storage.s3_domain);
        serving_http.push(gateway.serve(listener, stop.clone()).boxed());
    }
    if let Some(address) = &options.http_listen {
        let listener = Listener {
            socket: bind(address).await?,
            tls: http_tls,
            max_connections: CONSOLE_CONNECTIONS,
        };
        others += &format!("\nthe console is at {}", listener.url()?);
        let console = Console::new(store.clone(), engine, auth, &options.http_host)?;
        serving_http.push(console.serve(listener, stop.clone()).boxed());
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
    let serving = try_join(serving, join_all(serving_http).map(Ok));
    Ok((Urls { flight: url, others }, async move {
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

fn auth(
    data: &Path,
    options: &ServerOptions,
    addresses: &[SocketAddr],
    has_tls: bool,
) -> Result<Auth> {
    let path = options.users.clone().unwrap_or_else(|| data.join(USERS_FILE));
    let auth = Auth::new(path.clone(), options.token_lifetime)
        .with_context(|| format!("cannot use {}", path.display()))?;
    ensure!(
        auth.has_logins() || options.users.is_none(),
        "{} does not exist; make it with `facstore user add`",
        path.display()
    );
    if let Some(address) = addresses.iter().find(|address| !address.ip().is_loopback()) {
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

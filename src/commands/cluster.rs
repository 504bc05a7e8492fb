//! From flags to the connections that a cluster node needs.

use anyhow::{Context, Result, bail};
use facstore_catalog::{Catalog, EtcdKv, EtcdOptions};
use facstore_store::Joining;
use tonic::transport::{ClientTlsConfig, ServerTlsConfig};

use super::listening::bind;
use super::tls::{identity, trusting};
use crate::arguments::ClusterOptions;

/// `None` for an embedded store.
pub(super) async fn joining(options: ClusterOptions) -> Result<Option<Joining>> {
    let listen = match (&options.peer_listen, options.etcd.is_empty()) {
        (None, true) => return Ok(None),
        (Some(listen), false) => listen,
        _ => bail!("a cluster node needs both --etcd and --peer-listen"),
    };
    let secret = options.cluster_secret.filter(|secret| !secret.is_empty());
    let secret =
        secret.context("set FACSTORE_CLUSTER_SECRET to the same long random text on every node")?;

    let etcd_identity =
        identity(&options.etcd_cert, &options.etcd_key, "--etcd-cert and --etcd-key")?;
    let etcd_tls = (options.etcd_ca.is_some() || etcd_identity.is_some())
        .then(|| trusting(options.etcd_ca.as_deref()));
    let etcd = EtcdOptions {
        endpoints: options.etcd,
        prefix: options.etcd_prefix,
        tls: etcd_tls
            .transpose()?
            .map(|tls| etcd_identity.into_iter().fold(tls, ClientTlsConfig::identity)),
        login: options.etcd_user.map(|user| (user, options.etcd_password.unwrap_or_default())),
    };
    let tls = match identity(&options.peer_cert, &options.peer_key, "--peer-cert and --peer-key")? {
        Some(identity) => {
            Some((ServerTlsConfig::new().identity(identity), trusting(options.peer_ca.as_deref())?))
        }
        None if options.peer_ca.is_some() => bail!("--peer-ca needs --peer-cert and --peer-key"),
        None => None,
    };

    let listener = bind(listen).await?;
    let bound = listener.local_addr()?;
    let address = match options.peer_advertise {
        Some(address)
            if address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()) =>
        {
            address
        }
        Some(address) => bail!("--peer-advertise takes HOST:PORT, not {address:?}"),
        None if bound.ip().is_unspecified() => {
            bail!("peers cannot dial {bound}; say where they can with --peer-advertise")
        }
        None => bound.to_string(),
    };
    let catalog = Catalog::new(EtcdKv::new(&etcd)?);
    Ok(Some(Joining {
        catalog,
        listener,
        address,
        zone: options.zone.unwrap_or_default(),
        secret,
        tls,
    }))
}

//! Certificates and keys, from the files that flags name.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use facstore_http_listener::Tls;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::arguments::ServerOptions;

pub(super) fn identity(
    cert: &Option<PathBuf>,
    key: &Option<PathBuf>,
    flags: &str,
) -> Result<Option<Identity>> {
    match (cert, key) {
        (Some(cert), Some(key)) => Ok(Some(Identity::from_pem(pem(cert)?, pem(key)?))),
        (None, None) => Ok(None),
        _ => bail!("{flags} go together"),
    }
}

/// For the S3 API and the console, which have the certificate of Flight SQL.
pub(super) fn for_http(options: &ServerOptions) -> Result<Option<Tls>> {
    let Some((cert, key)) = options.tls_cert.as_ref().zip(options.tls_key.as_ref()) else {
        return Ok(None);
    };
    let tls = Tls::from_pem(&pem(cert)?, &pem(key)?).map_err(|error| anyhow!(error));
    tls.context("cannot use the TLS certificate").map(Some)
}

/// Trusts the given authority alone, or else the system's.
pub(super) fn trusting(authority: Option<&Path>) -> Result<ClientTlsConfig> {
    Ok(match authority {
        Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem(path)?)),
        None => ClientTlsConfig::new().with_native_roots(),
    })
}

pub(super) fn pem(path: &Path) -> Result<String> {
    let read = || crate::text::decode(std::fs::read(path)?);
    let text = read().with_context(|| format!("cannot read {}", path.display()))?;
    if !text.contains("-----BEGIN ") {
        bail!("{} is not a PEM file", path.display());
    }
    Ok(text)
}

//! The S3 listener of `serve`: its keys.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use facstore_flight_server::{Auth, Role};
use facstore_s3_gateway::Keys;

use crate::arguments::ServerOptions;

const MIN_SECRET_BYTES: usize = 8;

/// The users' keys as they are at each request, and the one key that flags may give.
pub(super) fn keys(options: &ServerOptions, auth: &Arc<Auth>) -> Result<Keys> {
    let given = match (&options.storage.s3_access_key, &options.storage.s3_secret_key) {
        (Some(access_key), Some(secret)) => {
            ensure!(
                !access_key.is_empty() && !access_key.contains('/'),
                "the S3 access key is empty or has a slash"
            );
            ensure!(
                secret.len() >= MIN_SECRET_BYTES,
                "the S3 secret key needs {MIN_SECRET_BYTES} characters"
            );
            Some((access_key.clone(), secret.clone()))
        }
        (None, None) if auth.has_logins() => None,
        _ => bail!(
            "S3 clients need keys: set both FACSTORE_S3_ACCESS_KEY and FACSTORE_S3_SECRET_KEY, \
             or give a user one with `facstore user key`"
        ),
    };
    let auth = auth.clone();
    Ok(Arc::new(move |access_key| {
        let users = auth.users();
        let own = given.iter().find(|(known, _)| known == access_key);
        let own = own.map(|(name, secret)| (name.as_str(), Role::Writer, secret.as_str()));
        let (name, role, secret) = own.or_else(|| users.as_ref()?.s3_key(access_key))?;
        Some((secret.into(), role.caller(name)))
    }))
}

//! The master keys and the cloud stores, from the files that flags name.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use facstore_cloud::Clouds;
use facstore_codec::MasterKeys;

use crate::arguments::StorageOptions;

pub(super) fn master_keys(options: &StorageOptions) -> Result<MasterKeys> {
    let Some(current) = &options.encryption_key else {
        ensure!(
            options.old_encryption_key.is_empty(),
            "--old-encryption-key needs --encryption-key"
        );
        return Ok(MasterKeys::default());
    };
    let key = |path: &Path| {
        read(path, |text| {
            let text = text.trim();
            let bytes = hex::decode(text).ok().or_else(|| BASE64_STANDARD.decode(text).ok());
            bytes.and_then(|bytes| bytes.try_into().ok()).context(
                "a key is 32 bytes in hexadecimal or Base64; make one with `openssl rand -hex 32`",
            )
        })
    };
    let old: Vec<_> =
        options.old_encryption_key.iter().map(|path| key(path)).collect::<Result<_>>()?;
    Ok(MasterKeys::new(key(current)?, old))
}

pub(super) fn clouds(options: &StorageOptions) -> Result<Clouds> {
    let parse = |path: &Path| read(path, |text| Ok(Clouds::parse(text)?));
    Ok(options.cloud_stores.as_deref().map(parse).transpose()?.unwrap_or_default())
}

fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let read = || parse(&crate::text::decode(std::fs::read(path)?)?);
    read().with_context(|| format!("cannot use {}", path.display()))
}

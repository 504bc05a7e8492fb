//! An object between its first byte arriving and its last. Packing needs the footer, at the end.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;

use crate::{Result, Store, StoreError, blocking};

/// A file without a name, so a crash leaves nothing behind.
#[derive(Debug)]
pub struct Spool {
    pub(crate) file: Arc<File>,
    size: u64,
    checksum: crc32fast::Hasher,
}

impl Store {
    pub async fn spool(&self) -> Result<Spool> {
        let dir = self.config.spool_dir.clone();
        let file = blocking(move || tempfile::tempfile_in(dir)).await?.map_err(spool_failed)?;
        Ok(Spool { file: Arc::new(file), size: 0, checksum: crc32fast::Hasher::new() })
    }
}

impl Spool {
    pub async fn write(&mut self, data: Bytes) -> Result<()> {
        self.size += data.len() as u64;
        self.checksum.update(&data);
        let file = self.file.clone();
        blocking(move || crate::write_in_steps(&mut file.as_ref(), &data))
            .await?
            .map_err(spool_failed)
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// CRC-32 of what has been written.
    pub fn checksum(&self) -> u32 {
        self.checksum.clone().finalize()
    }
}

pub(crate) fn spool_failed(error: std::io::Error) -> StoreError {
    StoreError::io("spooling the upload", error)
}

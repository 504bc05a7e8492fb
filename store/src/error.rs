use std::io;

use facstore_catalog::CatalogError;
use facstore_cloud::CloudError;
use facstore_codec::FormatError;
use facstore_codec::parquet_file::ParquetError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Too many nodes are silent. A later attempt may succeed.
    #[error("unavailable, try again: {0}")]
    Unavailable(String),
    /// The nodes answered, and too little verified. Trying again cannot help.
    #[error("data lost: {0}")]
    Lost(String),
    #[error("out of disk space: {0}")]
    Full(String),
    /// The request or the set-up is wrong.
    #[error("{0}")]
    Invalid(String),
    #[error("cannot store {key:?} in a table: {cause}")]
    NotTableData { key: String, cause: ParquetError },
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Cloud(#[from] CloudError),
}

impl StoreError {
    pub(crate) fn io(doing: impl std::fmt::Display, error: io::Error) -> Self {
        let message = format!("{doing}: {error}");
        if is_full(&error) { Self::Full(message) } else { Self::Unavailable(message) }
    }
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

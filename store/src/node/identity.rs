//! The file that says whose a directory is.

use std::io;

use facstore_catalog::NodeRecord;
use facstore_codec::envelope::Format;
use facstore_codec::{FormatError, WrappedKey};

use crate::Disk;

const FORMAT: Format = Format { name: "node identity", magic: *b"FACN", version: 2 };
/// Only a node with keys is closed to a facstore that would take its files for damaged ones.
const WITHOUT_KEYS: Format = Format { version: 1, ..FORMAT };
const PATH: &str = "identity";
const NEW_PATH: &str = "identity.new";
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Identity {
    #[prost(string, tag = "1")]
    pub(crate) store: String,
    #[prost(uint32, tag = "2")]
    pub(crate) node: u32,
    /// Behind the catalog's count in an old copy of the directory, ahead of it in an old catalog.
    #[prost(uint64, tag = "3")]
    pub(crate) generation: u64,
    /// The store's code and nodes, so that a rebuilt catalog knows whom to wait for.
    #[prost(string, tag = "4")]
    pub(crate) code: String,
    #[prost(message, repeated, tag = "5")]
    pub(crate) members: Vec<NodeRecord>,
    /// So that a lost catalog does not take the store's keys with it.
    #[prost(message, repeated, tag = "6")]
    pub(crate) keys: Vec<WrappedKey>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum IdentityError {
    #[error("its directory is missing or blank")]
    Blank,
    #[error("its directory cannot be read: {0}")]
    Unreadable(io::Error),
    #[error(transparent)]
    Format(#[from] FormatError),
}

impl IdentityError {
    /// Whether nothing says that the directory is somebody else's.
    pub(crate) fn is_unclaimed(&self) -> bool {
        matches!(self, Self::Blank | Self::Format(FormatError::Damaged { .. }))
    }
}

impl Identity {
    pub(crate) fn read(disk: &dyn Disk) -> Result<Self, IdentityError> {
        match disk.read_head(PATH, MAX_BYTES) {
            Ok(bytes) => Ok(FORMAT.open(&bytes)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(IdentityError::Blank),
            Err(error) => Err(IdentityError::Unreadable(error)),
        }
    }

    pub(crate) fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        disk.create_dir("")?;
        let format = if self.keys.is_empty() { WITHOUT_KEYS } else { FORMAT };
        disk.append(NEW_PATH, 0, &format.seal(self))?;
        disk.sync(NEW_PATH)?;
        disk.rename(NEW_PATH, PATH)?;
        disk.sync("")
    }
}

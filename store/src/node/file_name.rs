//! The files in a node's directory.

use std::fmt;
use std::str::FromStr;

use facstore_codec::{BlockId, FormatError, ObjectId};

/// Directories that files are spread over, by the last byte of their object's id.
pub(super) const SHARDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum FileName {
    Block(BlockId),
    /// An empty file beside a block that failed its checksum. The rest of the block still helps.
    Damaged(BlockId),
    Manifest(ObjectId),
    /// The manifest of a deleted object, kept for queries that are still reading it.
    Retired(ObjectId),
    /// A block or manifest being written.
    Partial(ObjectId, u64),
}

impl FileName {
    pub(crate) fn object(self) -> ObjectId {
        match self {
            Self::Block(block) | Self::Damaged(block) => block.object,
            Self::Manifest(id) | Self::Retired(id) | Self::Partial(id, _) => id,
        }
    }

    pub(super) fn path(self) -> String {
        format!("{}/{self}", shard_dir(shard(self.object())))
    }
}

pub(super) fn shard(id: ObjectId) -> usize {
    id.as_bytes()[15].into()
}

pub(super) fn shard_dir(shard: usize) -> String {
    format!("{shard:02x}")
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(block) => write!(f, "{block}.block"),
            Self::Damaged(block) => write!(f, "{block}.damaged"),
            Self::Manifest(id) => write!(f, "{id}.manifest"),
            Self::Retired(id) => write!(f, "{id}.retired"),
            Self::Partial(id, writer) => write!(f, "{id}-{writer}.partial"),
        }
    }
}

impl FromStr for FileName {
    type Err = FormatError;

    fn from_str(name: &str) -> Result<Self, FormatError> {
        let unknown = || FormatError::damaged("file name", name);
        match name.split_once('.').ok_or_else(unknown)? {
            (block, "block") => block.parse().map(Self::Block),
            (block, "damaged") => block.parse().map(Self::Damaged),
            (id, "manifest") => id.parse().map(Self::Manifest),
            (id, "retired") => id.parse().map(Self::Retired),
            (stem, "partial") => {
                let (id, writer) = stem.split_once('-').ok_or_else(unknown)?;
                Ok(Self::Partial(id.parse()?, writer.parse().map_err(|_| unknown())?))
            }
            _ => Err(unknown()),
        }
    }
}

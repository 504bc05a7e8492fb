//! Names of objects, blocks and nodes.

use std::fmt;
use std::str::FromStr;

use uuid::Uuid;

use crate::FormatError;

/// One version of an object. A replaced key gets a new id, so an id always means the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId(Uuid);

impl ObjectId {
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(Uuid::from_bytes(bytes))
    }

    /// For bytes that are kept elsewhere, from a description that changes whenever they do.
    pub fn of_text(text: &str) -> Self {
        let hash = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
        Self::from_bytes(*hash.as_ref().first_chunk().expect("a hash of 32 bytes"))
    }

    pub fn from_slice(bytes: &[u8]) -> Result<Self, FormatError> {
        Uuid::from_slice(bytes).map(Self).map_err(|e| FormatError::damaged("object id", e))
    }

    pub fn as_bytes(&self) -> &[u8; 16] {
        self.0.as_bytes()
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.simple().fmt(f)
    }
}

impl FromStr for ObjectId {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        Uuid::try_parse(text).map(Self).map_err(|e| FormatError::damaged("object id", e))
    }
}

/// A block's place in its object. Indexes below `k` are data, the rest parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BlockId {
    pub object: ObjectId,
    pub stripe: u32,
    pub index: u32,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.object, self.stripe, self.index)
    }
}

impl FromStr for BlockId {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        let parse = || {
            let (object, place) = text.split_once('-')?;
            let (stripe, index) = place.split_once('-')?;
            Some(Self {
                object: object.parse().ok()?,
                stripe: stripe.parse().ok()?,
                index: index.parse().ok()?,
            })
        };
        parse().ok_or_else(|| FormatError::damaged("block name", text))
    }
}

/// A storage node, for as long as the store exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub u32);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

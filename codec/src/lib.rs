//! How an object becomes blocks, and what those blocks look like as bytes.
//!
//! This crate never opens a file or a socket, and knows nothing of catalogs or SQL.

pub mod bit_pack;
pub mod block;
mod cast;
mod code;
pub mod envelope;
mod erasure;
pub mod folders;
mod ids;
pub mod ipc;
mod key_set;
mod keys;
mod layout;
mod manifest;
pub mod parquet_file;
mod row_mask;
pub mod table_schema;

pub use code::Code;
pub use envelope::FormatError;
pub use erasure::{Coder, check_cpu};
pub use ids::{BlockId, NodeId, ObjectId};
pub use key_set::KeySet;
pub use keys::{KeyError, Keyring, MasterKeys, WrappedKey};
pub use layout::{Budget, Chunk, Layout, Plan, Segment};
pub use manifest::{Attributes, Manifest, ParquetPart};
pub use row_mask::RowMask;

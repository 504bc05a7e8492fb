//! What a coordinator and a node say to each other.

use std::fmt::Display;

use bytes::Bytes;
use facstore_codec::FormatError;
use prost::{Enumeration, Message, Oneof};

/// The most block bytes in one request or reply.
pub(crate) const MAX_PIECE_BYTES: u64 = 4 << 20;
pub(crate) const MAX_PROBE_BYTES: u64 = 512 << 10;
/// The most objects or files that one request names.
pub(crate) const MAX_NAMES: usize = 1000;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Request {
    /// The node that the sender means. Another one at the same address refuses.
    #[prost(uint32, tag = "1")]
    pub(crate) node: u32,
    #[prost(oneof = "Call", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16")]
    pub(crate) call: Option<Call>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Call {
    /// Fails unless the node has its directory.
    #[prost(message, tag = "2")]
    Ping(()),
    #[prost(message, tag = "3")]
    WriteBlock(WriteBlock),
    /// Answered in `data`, the ranges end to end.
    #[prost(message, tag = "4")]
    ReadBlock(ReadBlock),
    /// A read that sends nothing back.
    #[prost(message, tag = "5")]
    VerifyBlock(ReadBlock),
    #[prost(bytes = "bytes", tag = "6")]
    WriteManifest(Bytes),
    /// Answered in `manifests` for the first few of the objects; empty for one that is not there.
    #[prost(message, tag = "7")]
    ReadManifests(Names),
    /// Marks the manifests of deleted objects, so that recovery does not bring them back.
    #[prost(message, tag = "8")]
    RetireObjects(Names),
    #[prost(message, tag = "9")]
    DeleteObjects(Names),
    /// Lists files from this shard on. Answered in `files` and `next_shard`.
    #[prost(uint32, tag = "10")]
    Inventory(u32),
    /// Removes listed files, unless they may have been written again since. Answered in `files`.
    #[prost(message, tag = "11")]
    RemoveFiles(Files),
    /// A query's task. Answered in `data`.
    #[prost(bytes = "bytes", tag = "12")]
    Task(Bytes),
    /// Asks what the node's process is using. Answered in `activity`.
    #[prost(message, tag = "13")]
    Activity(()),
    /// Makes a missing or blank directory the node's own.
    #[prost(message, tag = "14")]
    Adopt(()),
    /// Asks for this many bytes of nothing, in `data`, to time them.
    #[prost(uint64, tag = "15")]
    Probe(u64),
    /// Asks what the node's process has read lately, up to so many reads. Answered in `workload`.
    #[prost(uint64, tag = "16")]
    Workload(u64),
}

/// One piece of a block. Pieces come in order, and the last one makes the block durable.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct WriteBlock {
    #[prost(string, tag = "1")]
    pub(crate) block: String,
    /// Tells apart two writers of one block.
    #[prost(fixed64, tag = "2")]
    pub(crate) writer: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) block_len: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) offset: u64,
    #[prost(bytes = "bytes", tag = "5")]
    pub(crate) data: Bytes,
    #[prost(fixed32, tag = "6")]
    pub(crate) checksum: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ReadBlock {
    #[prost(string, tag = "1")]
    pub(crate) block: String,
    /// Start, end, start, end and so on.
    #[prost(uint64, repeated, tag = "2")]
    pub(crate) bounds: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Names {
    #[prost(string, repeated, tag = "1")]
    pub(crate) names: Vec<String>,
}

impl Names {
    pub(crate) fn of(ids: impl IntoIterator<Item = impl Display>) -> Self {
        Self { names: ids.into_iter().map(|id| id.to_string()).collect() }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Files {
    #[prost(message, repeated, tag = "1")]
    pub(crate) files: Vec<File>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct File {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(uint64, tag = "2")]
    pub(crate) len: u64,
    /// Changes whenever a file of this shard is completed.
    #[prost(fixed64, tag = "3")]
    pub(crate) stamp: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ActivityReport {
    /// Objects in use, each with the oldest revision of its record that is.
    #[prost(map = "string, uint64", tag = "1")]
    pub(crate) pinned: std::collections::HashMap<String, u64>,
    #[prost(string, repeated, tag = "2")]
    pub(crate) uploads: Vec<String>,
    #[prost(uint64, tag = "3")]
    pub(crate) repair_steps_done: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) repair_steps: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct WorkloadReport {
    #[prost(message, repeated, tag = "1")]
    pub(crate) sets: Vec<ReadSetReport>,
    #[prost(message, repeated, tag = "2")]
    pub(crate) nodes: Vec<NodeReport>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ReadSetReport {
    #[prost(uint32, tag = "1")]
    pub(crate) times: u32,
    /// For each read, the 16 bytes of its object's id.
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) objects: Vec<u8>,
    /// For each read, its stripe, index and bytes.
    #[prost(uint64, repeated, tag = "3")]
    pub(crate) numbers: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct NodeReport {
    #[prost(uint32, tag = "1")]
    pub(crate) node: u32,
    #[prost(uint32, tag = "2")]
    pub(crate) replies: u32,
    #[prost(double, tag = "3")]
    pub(crate) total_seconds: f64,
    #[prost(double, tag = "4")]
    pub(crate) slowness: f64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Reply {
    #[prost(message, optional, tag = "1")]
    pub(crate) fault: Option<Fault>,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) data: Bytes,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    pub(crate) manifests: Vec<Bytes>,
    #[prost(message, repeated, tag = "4")]
    pub(crate) files: Vec<File>,
    #[prost(uint32, optional, tag = "5")]
    pub(crate) next_shard: Option<u32>,
    #[prost(message, optional, tag = "6")]
    pub(crate) activity: Option<ActivityReport>,
    /// How long the node took. The rest of the wait was the network's.
    #[prost(uint64, tag = "7")]
    pub(crate) service_micros: u64,
    #[prost(message, optional, tag = "8")]
    pub(crate) workload: Option<WorkloadReport>,
    /// The part of the node's time until its disk had answered. The rest was spent on a busy CPU.
    #[prost(uint64, tag = "9")]
    pub(crate) disk_micros: u64,
}

#[derive(Clone, PartialEq, Message, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Fault {
    #[prost(enumeration = "FaultKind", tag = "1")]
    pub(crate) kind: i32,
    #[prost(string, tag = "2")]
    pub(crate) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub(crate) enum FaultKind {
    /// This request failed, which says nothing about the node's files.
    Failed = 0,
    /// The node cannot be reached, or has lost its directory.
    Down = 1,
    /// The node looked, and the file is missing or does not verify.
    Gone = 2,
    Full = 3,
}

impl FaultKind {
    pub(crate) fn because(self, message: impl Display) -> Fault {
        Fault { kind: self.into(), message: message.to_string() }
    }
}

impl From<Fault> for Reply {
    fn from(fault: Fault) -> Self {
        Self { fault: Some(fault), ..Self::default() }
    }
}

impl From<FormatError> for Fault {
    fn from(error: FormatError) -> Self {
        FaultKind::Failed.because(error)
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        if crate::error::is_full(&error) { FaultKind::Full } else { FaultKind::Failed }
            .because(error)
    }
}

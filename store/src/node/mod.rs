//! A storage node: checks each request, then serves it from its own directory.

mod file_name;
mod files;
mod identity;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use bytes::Bytes;
use facstore_codec::{BlockId, ObjectId};
use tokio::sync::Semaphore;

pub(crate) use file_name::FileName;
pub(crate) use files::Files;
pub(crate) use identity::{Identity, IdentityError};

use crate::activity::Activity;
use crate::peer::Transport;
use crate::wire::{
    Call, Fault, FaultKind, MAX_NAMES, MAX_PIECE_BYTES, Names, ReadBlock, Reply, Request,
};

/// A reply stops taking manifests once it is this large.
const MANIFEST_REPLY_BYTES: usize = 4 << 20;

/// Tasks are CPU work, so all the nodes of a process share one slot for each core.
static TASK_SLOTS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));
/// Bounds the threads and buffers of disk requests. The rest wait, which slows their senders.
static DISK_SLOTS: Semaphore = Semaphore::const_new(128);

/// Runs the tasks that queries send to a node.
pub trait TaskRunner: Debug + Send + Sync {
    /// Called on a thread that may block. `task` comes from a peer and may be anything.
    fn run(&self, task: Bytes, blocks: &LocalBlocks) -> Result<Bytes, String>;
}

/// What a task sees of its node.
#[derive(Debug)]
pub struct LocalBlocks {
    files: Arc<Files>,
    cancelled: Arc<AtomicBool>,
}

impl LocalBlocks {
    /// Verified bytes of one of the node's blocks.
    pub fn read(&self, block: BlockId, range: Range<u64>) -> Result<Bytes, String> {
        self.files.read_block(block, &[range]).map_err(|fault| fault.message)
    }

    /// Whether nobody waits for the reply any more.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }
}

struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) files: Arc<Files>,
    pub(crate) runner: Arc<dyn TaskRunner>,
    pub(crate) activity: Arc<Activity>,
}

#[async_trait]
impl Transport for Node {
    async fn send(&self, request: Request) -> Reply {
        self.serve(request).await.unwrap_or_else(Reply::from)
    }
}

impl Node {
    async fn serve(&self, request: Request) -> Result<Reply, Fault> {
        let id = self.files.identity().node;
        if request.node != id {
            return Err(FaultKind::Down.because(format!("node {id} now has its address")));
        }
        let call = request.call.ok_or_else(|| FaultKind::Failed.because("unknown request"))?;
        let slot = match call {
            Call::Activity(()) => {
                return Ok(Reply {
                    activity: Some(self.activity.report().await),
                    ..Reply::default()
                });
            }
            // A busy node must not look like a dead one.
            Call::Ping(()) => None,
            Call::Task(_) => TASK_SLOTS.acquire().await.ok(),
            _ => DISK_SLOTS.acquire().await.ok(),
        };
        let cancel = CancelOnDrop(Arc::default());
        let blocks = LocalBlocks { files: self.files.clone(), cancelled: cancel.0.clone() };
        let runner = self.runner.clone();
        let work = tokio::task::spawn_blocking(move || {
            let _slot = slot;
            answer(call, &blocks, runner.as_ref())
        });
        work.await.map_err(|error| FaultKind::Failed.because(error))?
    }
}

fn answer(call: Call, blocks: &LocalBlocks, runner: &dyn TaskRunner) -> Result<Reply, Fault> {
    let files = &blocks.files;
    let mut reply = Reply::default();
    match call {
        Call::Ping(()) | Call::Activity(()) => files.check()?,
        Call::Adopt(()) => files.adopt()?,
        Call::WriteBlock(piece) => files.write_block(&piece)?,
        Call::ReadBlock(read) => {
            reply.data = files.read_block(read.block.parse()?, &ranges(&read)?)?
        }
        Call::VerifyBlock(read) => drop(files.read_block(read.block.parse()?, &ranges(&read)?)?),
        Call::WriteManifest(bytes) => files.write_manifest(&bytes)?,
        Call::ReadManifests(names) => {
            let mut bytes = 0;
            for id in object_ids(&names)? {
                let manifest = files.read_manifest(id)?.unwrap_or_default();
                bytes += manifest.len();
                reply.manifests.push(manifest);
                if bytes >= MANIFEST_REPLY_BYTES {
                    break;
                }
            }
        }
        Call::RetireObjects(names) => files.retire(&object_ids(&names)?)?,
        Call::DeleteObjects(names) => files.delete(&object_ids(&names)?)?,
        Call::Inventory(shard) => (reply.files, reply.next_shard) = files.inventory(shard)?,
        Call::RemoveFiles(listed) => reply.files = files.remove_unchanged(listed.files)?,
        Call::Task(task) => {
            reply.data = runner.run(task, blocks).map_err(|e| FaultKind::Failed.because(e))?;
        }
    }
    Ok(reply)
}

fn ranges(read: &ReadBlock) -> Result<Vec<Range<u64>>, Fault> {
    let (pairs, odd) = read.bounds.as_chunks::<2>();
    let total =
        pairs.iter().try_fold(0u64, |sum, [start, end]| sum.checked_add(end.checked_sub(*start)?));
    if !odd.is_empty() || pairs.len() > MAX_NAMES || total.is_none_or(|sum| sum > MAX_PIECE_BYTES) {
        return Err(FaultKind::Failed.because("a read's ranges are malformed or too large"));
    }
    Ok(pairs.iter().map(|&[start, end]| start..end).collect())
}

fn object_ids(names: &Names) -> Result<Vec<ObjectId>, Fault> {
    if names.names.len() > MAX_NAMES {
        return Err(FaultKind::Failed.because("a request names too many objects"));
    }
    names.names.iter().map(|name| Ok(name.parse()?)).collect()
}

//! A storage node: checks each request, then serves it from its own directory.

mod file_name;
mod files;
mod identity;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use facstore_codec::ObjectId;
use tokio::sync::Semaphore;

pub(crate) use file_name::FileName;
pub(crate) use files::Files;
pub(crate) use identity::{Identity, IdentityError};

use crate::activity::Activity;
use crate::peer::Transport;
use crate::queries::ServiceSlot;
use crate::wire::{
    Call, Fault, FaultKind, MAX_NAMES, MAX_PIECE_BYTES, MAX_PROBE_BYTES, Names, ReadBlock, Reply,
    Request,
};
use crate::workload::Observed;

/// A reply stops taking manifests once it is this large.
const MANIFEST_REPLY_BYTES: usize = 4 << 20;

/// Bounds the threads and buffers of disk requests. The rest wait, which slows their senders.
static DISK_SLOTS: Semaphore = Semaphore::const_new(128);

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) files: Arc<Files>,
    pub(crate) queries: Arc<ServiceSlot>,
    pub(crate) activity: Arc<Activity>,
    pub(crate) observed: Arc<Observed>,
}

#[async_trait]
impl Transport for Node {
    async fn send(&self, request: Request) -> Reply {
        let started = Instant::now();
        let reply = self.serve(request, started).await.unwrap_or_else(Reply::from);
        Reply { service_micros: started.elapsed().as_micros() as u64, ..reply }
    }
}

impl Node {
    async fn serve(&self, request: Request, started: Instant) -> Result<Reply, Fault> {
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
            Call::Workload(most_reads) => {
                let workload = Some(self.observed.report(most_reads as usize));
                return Ok(Reply { workload, ..Reply::default() });
            }
            // A busy node must not look like a dead one.
            Call::Ping(()) => None,
            Call::Task(task) => {
                let failed = |cause: &str| FaultKind::Failed.because(cause);
                let service = self.queries.get().ok_or_else(|| failed("it runs no queries yet"))?;
                let data = service.run_task(task).await.map_err(|cause| failed(&cause))?;
                return Ok(Reply { data, ..Reply::default() });
            }
            _ => DISK_SLOTS.acquire().await.ok(),
        };
        let files = self.files.clone();
        let work = tokio::task::spawn_blocking(move || {
            let _slot = slot;
            let reply = answer(call, &files)?;
            Ok(Reply { disk_micros: started.elapsed().as_micros() as u64, ..reply })
        });
        work.await.map_err(|error| FaultKind::Failed.because(error))?
    }
}

fn answer(call: Call, files: &Files) -> Result<Reply, Fault> {
    let mut reply = Reply::default();
    match call {
        Call::Ping(()) | Call::Activity(()) | Call::Workload(_) | Call::Task(_) => files.check()?,
        Call::Probe(bytes) => reply.data = vec![0; bytes.min(MAX_PROBE_BYTES) as usize].into(),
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

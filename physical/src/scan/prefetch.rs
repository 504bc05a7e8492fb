//! Reading from a cloud store before it is certain that the bytes are needed.
//!
//! Each step that waits for the last costs a round trip, during which the link is idle. So a row
//! group's columns are read together unless the filter has proved to spare most of them, and a
//! join's probe side is read while its build side leaves the link room.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

use super::row_group::RowGroupScan;
use super::{RowGroup, Scan};
use crate::joined;
use crate::load::Loaded;

/// Also lets the scans that are needed first make their requests first.
const LOOK_EVERY: Duration = Duration::from_millis(3);
/// Only while the queries hold less than this share of their memory.
const MEMORY_PARTS: usize = 4;

/// Whether most of a row group's bytes turn out to be needed.
#[derive(Clone, Debug, Default)]
pub(super) struct Density(Arc<AtomicBool>);

impl Density {
    pub(super) fn set(&self, is_dense: bool) {
        self.0.store(is_dense, Ordering::Relaxed);
    }

    pub(super) fn is_dense(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

type Started = HashMap<(usize, usize), SpawnedTask<Result<Loaded>>>;

/// The row groups that one partition reads before it is first asked for rows.
#[derive(Clone, Default)]
pub(super) struct HeadStart(Arc<Mutex<Started>>);

impl HeadStart {
    /// Goes on until it is dropped, or has started all of `groups`.
    pub(super) async fn run(
        self,
        scan: Arc<Scan>,
        groups: Vec<RowGroup>,
        memory: Arc<MemoryReservation>,
    ) {
        let shared = &scan.shared;
        for group in groups {
            let location = &scan.request.cloud_files[group.file].blob.location;
            while {
                tokio::time::sleep(LOOK_EVERY).await;
                !location.is_link_spare()
            } {}
            let held = shared.task_context.memory_pool().reserved() + group.stored_bytes as usize;
            if held > shared.limits.memory_bytes / MEMORY_PARTS {
                return;
            }
            let (scan, memory) = (scan.clone(), memory.new_empty());
            let reading = SpawnedTask::spawn(async move {
                let file = &scan.files().await?[group.file];
                RowGroupScan::new(&scan, file, group, memory)?.read_ahead().await
            });
            self.started().insert((group.file, group.number), reading);
        }
    }

    /// What failed here is read again by the scan, which then reports it.
    pub(super) async fn take(&self, group: RowGroup) -> Loaded {
        let Some(reading) = self.started().remove(&(group.file, group.number)) else {
            return Loaded::new();
        };
        joined(reading).await.unwrap_or_default()
    }

    fn started(&self) -> parking_lot::MutexGuard<'_, Started> {
        self.0.lock()
    }
}

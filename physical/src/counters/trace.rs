//! What became of each chunk of a scan, for a caller who has asked to see that.

use std::collections::HashMap;

use facstore_codec::ObjectId;
use parking_lot::Mutex;

use crate::column::Column;

/// Where several things happen to a chunk, the later kind is the one that is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    /// The scan had enough before it, or a stage on another node read it.
    Unseen,
    Pruned,
    Cached,
    Filtered,
    Projected,
    Aggregated,
    Fetched,
}

#[derive(Clone, Debug)]
pub struct ScanTrace {
    pub label: String,
    /// The chunks of the scan's columns, pruned or not.
    pub stored_bytes: u64,
    pub columns: Vec<String>,
    /// The first of them, pruned or not.
    pub row_groups: Vec<RowGroupTrace>,
    pub row_groups_left_out: usize,
}

#[derive(Clone, Debug)]
pub struct RowGroupTrace {
    pub path: String,
    pub number: usize,
    /// For each column that the file has, its bytes and their fate.
    pub chunks: Vec<Option<(u64, Fate)>>,
}

/// The row group and column in a trace, by object and first offset.
type Places = HashMap<(ObjectId, u64), (usize, usize)>;

#[derive(Debug)]
pub(crate) struct Tracer(Mutex<Option<(ScanTrace, Places)>>);

impl Tracer {
    pub(crate) fn new(trace: ScanTrace, places: Places) -> Self {
        Self(Some((trace, places)).into())
    }

    pub(super) fn note(&self, object: ObjectId, column: &Column, fate: Fate) {
        if let Some((trace, places)) = &mut *self.0.lock()
            && let Some(leaf) = column.leaves.first()
            && let Some(&(row_group, column)) = places.get(&(object, leaf.range.start))
            && let Some((_, so_far)) = &mut trace.row_groups[row_group].chunks[column]
        {
            *so_far = fate.max(*so_far);
        }
    }

    pub(crate) fn take(&self) -> Option<ScanTrace> {
        Some(self.0.lock().take()?.0)
    }
}

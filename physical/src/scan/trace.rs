//! What became of each chunk of a scan, for a caller who has asked to see that.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;

use facstore_codec::ObjectId;
use facstore_codec::parquet_file::chunk_range;

use super::ScanExec;
use crate::column::Column;

/// Of one scan. A picture of more shows nothing.
const MAX_CHUNKS: usize = 10_000;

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
    pub(super) fn new(exec: &ScanExec) -> Self {
        let (request, files) = (&exec.scan.request, exec.scan.planned_files());
        let mut ids: Vec<_> = files.iter().flat_map(|file| file.columns.keys().copied()).collect();
        ids.sort_unstable();
        ids.dedup();
        let mut trace = ScanTrace {
            label: request.label.clone(),
            stored_bytes: 0,
            columns: ids.iter().map(|&id| request.table_schema.field(id).name().clone()).collect(),
            row_groups: Vec::new(),
            row_groups_left_out: 0,
        };
        let left: HashSet<_> =
            exec.row_groups.iter().map(|group| (group.file, group.number)).collect();
        let mut places = HashMap::new();
        for (at, file) in files.iter().enumerate() {
            for number in 0..file.row_groups().len() {
                let bytes = |id| {
                    file.chunks(id, number)
                        .iter()
                        .map(|chunk| chunk.compressed_size() as u64)
                        .sum::<u64>()
                };
                trace.stored_bytes += ids.iter().copied().map(bytes).sum::<u64>();
                if trace.row_groups.len() * ids.len().max(1) >= MAX_CHUNKS {
                    trace.row_groups_left_out += 1;
                    continue;
                }
                let fate = if left.contains(&(at, number)) { Fate::Unseen } else { Fate::Pruned };
                let chunk = |(column, &id): (usize, &_)| {
                    let start = chunk_range(file.chunks(id, number).first()?).start;
                    places.insert((file.origin.id(), start), (trace.row_groups.len(), column));
                    Some((bytes(id), fate))
                };
                let chunks = ids.iter().enumerate().map(chunk).collect();
                trace.row_groups.push(RowGroupTrace {
                    path: file.origin.path().into(),
                    number,
                    chunks,
                });
            }
        }
        Self(Some((trace, places)).into())
    }

    pub(super) fn note(&self, object: ObjectId, column: &Column, fate: Fate) {
        if let Ok(Some((trace, places))) = self.0.lock().as_deref_mut()
            && let Some(leaf) = column.leaves.first()
            && let Some(&(row_group, column)) = places.get(&(object, leaf.range.start))
            && let Some((_, so_far)) = &mut trace.row_groups[row_group].chunks[column]
        {
            *so_far = fate.max(*so_far);
        }
    }

    pub(crate) fn take(&self) -> Option<ScanTrace> {
        Some(self.0.lock().ok()?.take()?.0)
    }
}

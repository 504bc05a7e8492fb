//! Laying out a scan's chunks for its trace.

use std::collections::{HashMap, HashSet};

use facstore_codec::parquet_file::chunk_range;

use super::ScanExec;
use crate::counters::{Fate, RowGroupTrace, ScanTrace, Tracer};

/// Of one scan. A picture of more shows nothing.
const MAX_CHUNKS: usize = 10_000;

impl ScanExec {
    pub(super) fn tracer(&self) -> Tracer {
        let (request, files) = (&self.scan.request, self.scan.planned_files());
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
            self.row_groups.iter().map(|group| (group.file, group.number)).collect();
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
        Tracer::new(trace, places)
    }
}

//! A node's side of a scan.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, BooleanArray};
use bytes::Bytes;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use facstore_codec::RowMask;
use facstore_codec::parquet_file::without_panic;
use facstore_store::{LocalBlocks, TaskRunner};
use moka::policy::EvictionPolicy;

use super::wire::{EncodedAnswer, encode_values};
use super::{Goal, Task};
use crate::column::{Column, ColumnId, Values, array_bytes};
use crate::filter::{Kept, Pass};
use crate::scan::cost;

/// More values than this are fetched compressed, whatever the pushdown mode.
const MAX_ANSWER_BYTES: u64 = 192 << 20;
/// For decoded chunks between a row group's filter and projection tasks.
const WAITING_BYTES: u64 = 128 << 20;
const WAITING_COLUMN_BYTES: u64 = 32 << 20;
const WAITING_TIME: Duration = Duration::from_secs(10);

/// A filtered column's values for `rows`.
#[derive(Debug)]
struct Waiting {
    rows: RowMask,
    arrays: Vec<ArrayRef>,
}

/// Runs filter and projection tasks on the chunks that a node holds.
#[derive(Debug)]
pub struct ChunkTasks {
    waiting: moka::sync::Cache<(u64, ColumnId), Arc<Waiting>>,
}

impl Default for ChunkTasks {
    fn default() -> Self {
        let waiting = moka::sync::Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(WAITING_BYTES)
            .weigher(|_, held: &Arc<Waiting>| {
                held.arrays.iter().map(array_bytes).sum::<u64>() as u32 + 256
            })
            .time_to_live(WAITING_TIME);
        Self { waiting: waiting.build() }
    }
}

impl TaskRunner for ChunkTasks {
    fn run(&self, task: Bytes, blocks: &LocalBlocks) -> Result<Bytes, String> {
        let answer = || {
            let run = Run { task: &Task::decode(task)?, blocks, tasks: self };
            match run.task.goal {
                Goal::Bitmaps => run.bitmaps(),
                Goal::Values { limit, with_bitmap } => run.values(limit, with_bitmap),
            }
        };
        without_panic(answer)?.map(EncodedAnswer::finish).map_err(|error| error.to_string())
    }
}

struct Run<'a> {
    task: &'a Task,
    blocks: &'a LocalBlocks,
    tasks: &'a ChunkTasks,
}

impl Run<'_> {
    fn bitmaps(&self) -> Result<Option<EncodedAnswer>> {
        let task = self.task;
        let mut kept =
            task.outputs.iter().map(|&id| (id, Kept::up_to(WAITING_COLUMN_BYTES))).collect();
        let Some(masks) =
            self.pass(false, usize::MAX)?.run(&mut kept, |_| self.blocks.is_cancelled())?
        else {
            return Ok(None);
        };
        let bitmaps: Vec<_> = masks.iter().map(RowMask::encode).collect();
        if task.frugal
            && bitmaps.iter().map(Vec::len).sum::<usize>() as u64
                > self.stored_bytes(self.filtered())
        {
            return Ok(None);
        }
        for (id, arrays) in
            kept.into_iter().filter_map(|(id, kept): (_, Kept)| Some((id, kept.arrays?)))
        {
            self.tasks
                .waiting
                .insert((task.visit, id), Arc::new(Waiting { rows: task.rows.clone(), arrays }));
        }
        Ok(Some(EncodedAnswer { bitmaps, ..EncodedAnswer::default() }))
    }

    fn values(&self, limit: usize, with_bitmap: bool) -> Result<Option<EncodedAnswer>> {
        let task = self.task;
        let Some((rows, mut kept)) = self.select(limit)? else { return Ok(None) };
        let mut answer = EncodedAnswer { count: rows.count(), ..EncodedAnswer::default() };
        if rows.count() == 0 {
            return Ok(Some(answer));
        }
        let bitmap = (!task.filters.is_empty()).then(|| rows.encode());
        let mut needs_bitmap = with_bitmap;
        let mut room = MAX_ANSWER_BYTES;
        for &id in &task.outputs {
            let mut most = room;
            if task.frugal {
                // Leaving a column out costs its pages, and the bitmap to select from them.
                let bitmap = bitmap.as_ref().filter(|_| !needs_bitmap && !kept.contains_key(&id));
                most = most
                    .min(self.column(id).stored_bytes(&rows) + bitmap.map_or(0, Vec::len) as u64);
            }
            let values = match kept.remove(&id) {
                Some(kept) => kept.arrays.map(Values::of),
                None if task.frugal && cost::value_bytes(self.column(id), rows.count()) > most => {
                    None
                }
                None => Some(self.project(id, &rows)?),
            };
            match values
                .map(|values| self.encode(id, values, rows.count(), most))
                .transpose()?
                .flatten()
            {
                Some(bytes) => {
                    room -= bytes.len() as u64;
                    answer.values.insert(id, bytes);
                }
                None => needs_bitmap = true,
            }
        }
        if let Some(bitmap) = bitmap.filter(|_| needs_bitmap) {
            // The coordinator can filter for itself, with the chunks that it must fetch anyway.
            let left_out =
                |id: &ColumnId| task.outputs.contains(id) && !answer.values.contains_key(id);
            let needed_too = self.filtered().into_iter().filter(|id| !left_out(id));
            let instead_of_values =
                answer.values.keys().copied().filter(|id| !self.filtered().contains(id));
            let sent = bitmap.len() + answer.values.values().map(Bytes::len).sum::<usize>();
            if task.frugal && sent as u64 > self.stored_bytes(needed_too.chain(instead_of_values)) {
                return Ok(None);
            }
            answer.bitmaps.push(bitmap);
        }
        Ok(Some(answer))
    }

    /// The rows to project, and the values of them that filtering has already decoded.
    fn select(&self, limit: usize) -> Result<Option<(RowMask, BTreeMap<ColumnId, Kept>)>> {
        let task = self.task;
        if task.filters.is_empty() {
            return Ok(Some((task.rows.clone(), BTreeMap::new())));
        }
        let filtered = self.filtered();
        let room = |id| {
            if task.frugal {
                self.stored_bytes([id])
            } else {
                MAX_ANSWER_BYTES / filtered.len() as u64
            }
        };
        let both = task.outputs.iter().filter(|id| filtered.contains(id));
        let mut kept = both.map(|&id| (id, Kept::up_to(room(id)))).collect();
        // Once every filtered chunk is going to be fetched, the rest of the pass is wasted.
        let hopeless = |kept: &BTreeMap<ColumnId, Kept>| {
            task.frugal
                && kept.len() == task.columns.len()
                && kept.values().all(|kept| kept.arrays.is_none())
        };
        let masks = self
            .pass(true, limit)?
            .run(&mut kept, |kept| self.blocks.is_cancelled() || hopeless(kept))?;
        Ok(masks.and_then(|mut masks| masks.pop()).map(|rows| (rows, kept)))
    }

    fn pass(&self, decisive: bool, limit: usize) -> Result<Pass<'_>> {
        let Task { filters, rows, .. } = self.task;
        let inputs = self.filtered().into_iter().map(|id| Ok((id, self.decode(id, rows)?)));
        Ok(Pass { filters, rows, inputs: inputs.collect::<Result<_>>()?, decisive, limit })
    }

    fn project(&self, id: ColumnId, rows: &RowMask) -> Result<Values> {
        let waiting = self.tasks.waiting.remove(&(self.task.visit, id));
        let Some(waiting) =
            waiting.filter(|held| held.rows.rows() == rows.rows() && held.rows.and(rows) == *rows)
        else {
            return self.decode(id, rows);
        };
        let verdicts = BooleanArray::new(waiting.rows.gather(rows), None);
        let mut offset = 0;
        Ok(Values::new(waiting.arrays.clone().into_iter().map(move |array| {
            offset += array.len();
            Ok(arrow::compute::filter(&array, &verdicts.slice(offset - array.len(), array.len()))?)
        })))
    }

    /// Reads just the pages that hold `rows`.
    fn decode(&self, id: ColumnId, rows: &RowMask) -> Result<Values> {
        let held = &self.task.columns[&id];
        let mut pages = Vec::new();
        for (leaf, &(block, offset)) in held.column.leaves.iter().zip(&held.places) {
            for range in leaf.ranges(rows) {
                let in_block = |at: u64| at - leaf.range.start + offset;
                let bytes = self.blocks.read(block, in_block(range.start)..in_block(range.end));
                pages.push((range, bytes.map_err(|cause| exec_datafusion_err!("{cause}"))?));
            }
        }
        held.column.decode(rows, pages)
    }

    /// The first `count` values in wire form, unless that takes more than `most` bytes.
    fn encode(
        &self,
        id: ColumnId,
        values: Values,
        count: usize,
        most: u64,
    ) -> Result<Option<Bytes>> {
        let mut source = [values];
        let (mut arrays, mut left, mut bytes) = (Vec::new(), count, 0);
        while left > 0 {
            if self.blocks.is_cancelled() {
                return exec_err!("cancelled");
            }
            let (rows, taken) = Values::take_aligned(&mut source, left)?;
            left -= rows;
            bytes += array_bytes(&taken[0]);
            if bytes > most {
                return Ok(None);
            }
            arrays.extend(taken);
        }
        let encoded = encode_values(&arrays, self.column(id).kind.table.data_type())?;
        Ok((encoded.len() as u64 <= most).then_some(encoded))
    }

    fn column(&self, id: ColumnId) -> &Column {
        &self.task.columns[&id].column
    }

    fn filtered(&self) -> std::collections::BTreeSet<ColumnId> {
        self.task.filters.iter().flat_map(|filter| filter.columns()).collect()
    }

    fn stored_bytes(&self, ids: impl IntoIterator<Item = ColumnId>) -> u64 {
        ids.into_iter().map(|id| self.column(id).stored_bytes(&self.task.rows)).sum()
    }
}

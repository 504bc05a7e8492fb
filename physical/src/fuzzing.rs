//! The ways in for `fuzz/`.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryConsumer, MemoryPool};
use facstore_codec::RowMask;
use facstore_codec::parquet_file::{Footer, TAIL_BYTES, footer_range};

use crate::column::{Source, Values};
use crate::counters::Counters;
use crate::file::{FileColumn, PageIndex};
use crate::task::{Answer, Task};

const MEMORY_BYTES: usize = 256 << 20;
/// A few bytes can truly hold a billion rows.
const MOST_ROWS: usize = 20_000;

/// Decodes a task, which comes after its length, and the rest as the answer to it.
pub fn task(input: &[u8]) -> Result<()> {
    let Some((len, rest)) = input.split_first_chunk() else { return Ok(()) };
    let (task, answer) = rest.split_at(rest.len().min(u16::from_le_bytes(*len).into()));
    let task = Task::decode(Bytes::copy_from_slice(task))?;
    task.stored_bytes();
    let answer = Answer::decode(Bytes::copy_from_slice(answer), &task, &Counters::default())?;
    let Answer { values, count, .. } = answer.unwrap_or_default();
    values.into_values().try_for_each(|values| take(values, count))
}

/// Reads a file as that of an external table, which no put has checked.
pub fn parquet_file(file: Bytes) -> Result<()> {
    let (size, pool) = (file.len() as u64, Arc::new(GreedyMemoryPool::new(MEMORY_BYTES)));
    let part = |range: std::ops::Range<u64>| file.slice(range.start as usize..range.end as usize);
    let range = footer_range(&part(size.saturating_sub(TAIL_BYTES)..size), size);
    let footer = range.and_then(|range| Footer::parse(&part(range), size));
    let (footer, pool) = (footer.map_err(crate::malformed)?, pool as Arc<dyn MemoryPool>);
    for group in footer.metadata.row_groups().iter().filter(|group| group.num_rows() > 0) {
        let rows = RowMask::all((group.num_rows() as usize).min(2 * MOST_ROWS)).first(MOST_ROWS);
        for chunk in group.columns() {
            if let Some((offsets, bounds)) = PageIndex::ranges(chunk, size) {
                PageIndex::parse(chunk, rows.rows(), &part(offsets), &part(bounds));
            }
        }
        for (root, field) in footer.schema.fields().iter().enumerate() {
            let column = FileColumn::new(&footer, root, field.clone())?.of(group, |_| Vec::new());
            let pages = column.ranges(&rows).into_iter().map(|range| (range.clone(), part(range)));
            let memory = MemoryConsumer::new("pages").register(&pool);
            let source = Source::new((&column, rows.rows()), pages.collect(), memory, 0)?;
            take(source.values(0, &rows)?, rows.count())?;
        }
    }
    Ok(())
}

fn take(values: Values, count: usize) -> Result<()> {
    let (mut values, mut left) = ([values], count.min(MOST_ROWS));
    while left > 0 {
        let (taken, arrays) = Values::take_aligned(&mut values, left)?;
        arrays[0].to_data().validate_full().expect("a sound array");
        left -= taken;
    }
    Ok(())
}

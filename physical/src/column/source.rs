//! A column of a row group once its bytes are at hand.

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use facstore_codec::{RowMask, bit_pack};

use super::{Chunk, Column, Pages, Values, batch_rows};

#[derive(Clone, Debug)]
pub(crate) struct Source {
    form: Form,
    batch_rows: usize,
    /// Not for what the cache counts as its own.
    memory: Option<Arc<MemoryReservation>>,
}

#[derive(Clone, Debug)]
enum Form {
    Paged(Arc<Chunk>),
    /// Decoded from its start each time.
    Streamed(Arc<(Column, Pages)>),
    /// The file lacks the column, and each row has this one's value.
    Constant(ArrayRef),
}

impl Source {
    pub(crate) fn constant(value: ArrayRef) -> Self {
        Self { form: Form::Constant(value), batch_rows: 0, memory: None }
    }

    /// `memory` already covers `pages`. Decoded pages are kept too, if they fit in `spare_bytes`.
    pub(crate) fn new(
        (column, rows): (&Column, usize),
        pages: Pages,
        memory: MemoryReservation,
        spare_bytes: usize,
    ) -> Result<Self> {
        let form = match Chunk::parse(column, rows, &pages) {
            Some(mut chunk) => {
                let bytes = chunk.decoded_bytes() as usize;
                if bytes <= spare_bytes && memory.try_grow(bytes).is_ok() {
                    chunk.keep_pages();
                }
                Form::Paged(Arc::new(chunk))
            }
            None => {
                column.admit(&pages, &memory)?;
                Form::Streamed(Arc::new((column.clone(), pages)))
            }
        };
        let batch_rows = batch_rows(column.row_bytes.decoded);
        Ok(Self { form, batch_rows, memory: Some(memory.into()) })
    }

    /// A whole chunk that keeps its decoded pages, with the most that it will ever take.
    pub(crate) fn lasting((column, rows): (&Column, usize), pages: &Pages) -> Option<(Self, u64)> {
        let mut chunk = Chunk::parse(column, rows, pages)?;
        chunk.keep_pages();
        let bytes = chunk.decoded_bytes() + column.whole_bytes();
        let batch_rows = batch_rows(column.row_bytes.decoded);
        Some((Self { form: Form::Paged(Arc::new(chunk)), batch_rows, memory: None }, bytes))
    }

    pub(crate) fn chunk(&self) -> Option<&Chunk> {
        if let Form::Paged(chunk) = &self.form { Some(chunk) } else { None }
    }

    /// Such a source gives values only for rows counted from the row group's first.
    pub(crate) fn is_streamed(&self) -> bool {
        matches!(self.form, Form::Streamed(_))
    }

    pub(crate) fn has_only_keys(&self) -> bool {
        self.chunk().is_some_and(Chunk::has_only_keys)
    }

    /// Whether its values are text or nested, and so slow to decode and test.
    pub(crate) fn is_wide(&self) -> bool {
        self.chunk().map_or(self.is_streamed(), |chunk| !chunk.data_type().is_primitive())
    }

    pub(crate) fn reserved_bytes(&self) -> usize {
        self.memory.as_ref().map_or(0, |memory| memory.size())
    }

    /// Does now what decoding can be done ahead for `rows`.
    pub(crate) fn prepare(&self, rows: &RowMask) -> Result<()> {
        self.chunk().map_or(Ok(()), |chunk| chunk.prepare(rows))
    }

    /// The values of `rows`, counted from the row `start`, made as they are taken.
    pub(crate) fn values(&self, start: usize, rows: &RowMask) -> Result<Values> {
        let source = self.clone();
        Ok(match &self.form {
            Form::Constant(value) => Values::constant(value),
            Form::Streamed(stored) => stored.0.decode(rows, stored.1.clone())?.holding(source),
            Form::Paged(chunk) => {
                let chunk = chunk.clone();
                let batches = batches(rows.clone(), self.batch_rows);
                Values::new(batches.map(move |(at, rows)| chunk.values(start + at, &rows)))
                    .holding(source)
            }
        })
    }

    /// What sending `count` rows as the dictionary and their keys would take, if they can be.
    pub(crate) fn bytes_as_keys(&self, column: &Column, count: usize) -> Option<u64> {
        let chunk = self.chunk()?;
        let widened =
            chunk.entries() * column.kind.table.data_type().primitive_width().unwrap_or(0);
        let width = bit_pack::width_of(chunk.entries().saturating_sub(1) as u32);
        Some((chunk.whole_dictionary_bytes()?.max(widened) + count * width / 8) as u64)
    }

    /// The dictionary and the keys of `rows`, if the chunk has nothing but keys.
    pub(crate) fn keys(&self, rows: &RowMask) -> Result<Option<(ArrayRef, Values)>> {
        let Form::Paged(chunk) = self.form.clone() else { return Ok(None) };
        if chunk.whole_dictionary_bytes().is_none() {
            return Ok(None);
        }
        let dictionary = chunk.dictionary()?.clone();
        let keys = batches(rows.clone(), self.batch_rows)
            .map(move |(at, rows)| Ok(Arc::new(chunk.keys(at, &rows)?) as ArrayRef));
        Ok(Some((dictionary, Values::new(keys))))
    }
}

/// `rows` in runs of `most` selected ones, each with the row that it is counted from.
pub(crate) fn batches(rows: RowMask, most: usize) -> impl Iterator<Item = (usize, RowMask)> {
    let (mut start, mut left) = (0, rows.count());
    std::iter::from_fn(move || {
        let count = Some(left.min(most)).filter(|&count| count > 0)?;
        let (at, end) = (start, rows.end_of_next(start, count));
        (start, left) = (end, left - count);
        Some((at, rows.slice(at..end)))
    })
}

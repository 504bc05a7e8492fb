//! One column of one row group, described so that it can be decoded without its file's footer.
//!
//! A flat column is one chunk. A nested one is a chunk for each leaf, and is decoded as a whole.

mod chunk;
mod page;
mod select;
mod sizes;
mod source;
mod stream;
mod values;

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::FieldRef;
use bytes::Bytes;
use datafusion::common::{DataFusionError, exec_datafusion_err};
use facstore_codec::{BlockId, NodeId, RowMask};
use facstore_placement::Routes;
use parquet::basic::CompressionCodec;
use parquet::file::page_index::offset_index::PageLocation;
use parquet::schema::types::SchemaDescPtr;

pub(crate) use chunk::Chunk;
pub(crate) use select::{SPARSE, Verdicts};
pub(crate) use sizes::{RowBytes, dictionary_entries, is_whole_number, number_range};
pub(crate) use source::{Source, batches};
pub(crate) use values::{Rows, Values, array_bytes};

pub(crate) const MAX_BATCH_ROWS: usize = 8192;
/// A column's description in a task, and the headers of its values in the answer.
pub(crate) const COLUMN_OVERHEAD_BYTES: u64 = 250;
/// Wide rows get shorter batches, which also keeps string offsets within 32 bits.
const BATCH_BYTES: f64 = (16 << 20) as f64;

/// A column's position in its table's schema.
pub(crate) type ColumnId = usize;
pub(crate) type Sources = std::collections::BTreeMap<ColumnId, Source>;

/// What one file's column is, in any row group.
#[derive(Debug)]
pub(crate) struct ColumnType {
    /// A Parquet schema with just this column.
    pub(crate) parquet: SchemaDescPtr,
    pub(crate) decoded: FieldRef,
    /// What the table calls it, and the type that it is converted to.
    pub(crate) table: FieldRef,
}

impl ColumnType {
    fn undecodable(&self, cause: &dyn std::fmt::Display) -> DataFusionError {
        exec_datafusion_err!("cannot decode column {:?}: {cause}", self.table.name())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    /// In the object.
    pub(crate) range: Range<u64>,
    pub(crate) codec: CompressionCodec,
    /// Empty when unknown. Otherwise known for every leaf of the column.
    pub(crate) pages: Arc<[PageLocation]>,
    /// Where its bytes are, in order. There is one unless the chunk is split.
    pub(crate) places: Vec<Place>,
}

#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub(crate) node: NodeId,
    pub(crate) block: BlockId,
    pub(crate) in_block: Range<u64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub(crate) kind: Arc<ColumnType>,
    pub(crate) leaves: Vec<Leaf>,
    pub(crate) row_bytes: RowBytes,
    /// Whether it is keys into a small dictionary.
    pub(crate) is_repetitive: bool,
}

/// Stored bytes of a column, with their places in the object.
pub(crate) type Pages = Vec<(Range<u64>, Bytes)>;

impl Leaf {
    /// The stored bytes that hold `rows`: the dictionary and their pages, or the whole chunk.
    pub(crate) fn ranges(&self, rows: &RowMask) -> Vec<Range<u64>> {
        if rows.is_all() || self.pages.is_empty() {
            return vec![self.range.clone()];
        }
        let dictionary = self.range.start..self.pages[0].offset as u64;
        let wanted = self
            .pages
            .iter()
            .zip(page_rows(&self.pages, rows.rows()))
            .filter(|(_, of_page)| rows.any_in(of_page.clone()));
        let mut ranges = vec![dictionary];
        for (page, _) in wanted {
            let page = page.offset as u64..page.offset as u64 + page.compressed_page_size as u64;
            match ranges.last_mut() {
                Some(last) if last.end == page.start => last.end = page.end,
                _ => ranges.push(page),
            }
        }
        ranges.retain(|range| !range.is_empty());
        ranges
    }
}

/// The rows of each page.
pub(crate) fn page_rows(pages: &[PageLocation], rows: usize) -> impl Iterator<Item = Range<usize>> {
    let starts = pages.iter().map(|page| page.first_row_index as usize);
    starts.clone().zip(starts.skip(1).chain([rows])).map(|(start, end)| start..end)
}

/// Whether an offset index is safe to follow: in order, inside its chunk and covering every row.
pub(crate) fn pages_fit(pages: &[PageLocation], chunk: &Range<u64>, rows: usize) -> bool {
    let mut free = (chunk.start as i64, 0);
    pages.first().is_some_and(|first| first.first_row_index == 0)
        && pages.iter().all(|page| {
            let fits = page.offset >= free.0
                && page.compressed_page_size > 0
                && (free.1..rows as i64).contains(&page.first_row_index);
            free = (
                page.offset.saturating_add(page.compressed_page_size.into()),
                page.first_row_index.saturating_add(1),
            );
            fits && free.0 as u64 <= chunk.end
        })
}

impl Column {
    pub(crate) fn ranges(&self, rows: &RowMask) -> Vec<Range<u64>> {
        self.leaves.iter().flat_map(|leaf| leaf.ranges(rows)).collect()
    }

    /// What fetching `rows` compressed would move.
    pub(crate) fn stored_bytes(&self, rows: &RowMask) -> u64 {
        self.ranges(rows).iter().map(|range| range.end - range.start).sum()
    }

    pub(crate) fn whole_bytes(&self) -> u64 {
        self.leaves.iter().map(|leaf| leaf.range.end - leaf.range.start).sum()
    }

    /// What a node would send for `count` values without the help of a dictionary.
    pub(crate) fn plain_bytes(&self, count: usize) -> u64 {
        (self.row_bytes.sent * count as f64) as u64
    }

    /// The ways to get `count` of `rows`, if their values take `bytes` on the wire.
    pub(crate) fn routes(
        &self,
        rows: &RowMask,
        (count, bytes): (usize, u64),
        is_decoded: bool,
    ) -> Routes {
        let (sent_bytes, stored_bytes) = (bytes + COLUMN_OVERHEAD_BYTES, self.stored_bytes(rows));
        Routes { rows: count, sent_bytes, stored_bytes, is_decoded }
    }

    /// The ways to get `rows` as far as the footer tells, before the chunk has been looked at.
    pub(crate) fn likely_routes(&self, rows: &RowMask, is_decoded: bool) -> Routes {
        let as_keys = self.whole_bytes() as f64 * rows.count() as f64 / rows.rows() as f64;
        let as_keys = if self.is_repetitive { as_keys as u64 } else { u64::MAX };
        self.routes(rows, (rows.count(), self.plain_bytes(rows.count()).min(as_keys)), is_decoded)
    }

    /// The node that has all of its bytes.
    pub(crate) fn holder(&self) -> Option<NodeId> {
        let mut nodes = self.leaves.iter().flat_map(|leaf| &leaf.places).map(|place| place.node);
        nodes.next().filter(|&first| nodes.all(|node| node == first))
    }

    /// Where the bytes in `range` of the object are.
    pub(crate) fn places(&self, range: Range<u64>) -> impl Iterator<Item = Place> {
        self.leaves.iter().flat_map(move |leaf| {
            let (range, mut end) = (range.clone(), leaf.range.start);
            leaf.places.iter().filter_map(move |place| {
                let start = end;
                end += place.in_block.end - place.in_block.start;
                let in_block = |at: u64| at.clamp(start, end) - start + place.in_block.start;
                let in_block = in_block(range.start)..in_block(range.end);
                (!in_block.is_empty()).then_some(Place { in_block, ..*place })
            })
        })
    }
}

pub(crate) fn batch_rows(row_bytes: f64) -> usize {
    ((BATCH_BYTES / row_bytes) as usize).clamp(1, MAX_BATCH_ROWS)
}

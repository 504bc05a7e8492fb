//! The work that a scan sends to a node: filter some chunks of a row group, project some, or both.

mod runner;
mod wire;

use std::collections::BTreeMap;

use arrow::array::ArrayRef;
use facstore_codec::{BlockId, RowMask};

pub use runner::ChunkTasks;
pub(crate) use wire::encode_expr;

use crate::column::{Column, ColumnId};
use crate::filter::Filter;

/// A column whose chunks are all whole on the node.
#[derive(Clone, Debug)]
pub(crate) struct HeldColumn {
    pub(crate) column: Column,
    /// For each leaf, its block and its offset there.
    pub(crate) places: Vec<(BlockId, u64)>,
}

#[derive(Debug)]
pub(crate) struct Task {
    pub(crate) columns: BTreeMap<ColumnId, HeldColumn>,
    /// The rows still in play.
    pub(crate) rows: RowMask,
    pub(crate) filters: Vec<Filter>,
    pub(crate) goal: Goal,
    /// The columns whose values the scan wants.
    pub(crate) outputs: Vec<ColumnId>,
    /// Lets the node leave out whatever is cheaper to fetch compressed.
    pub(crate) frugal: bool,
    /// Ties a row group's projection to the values that its filtering left on the node.
    pub(crate) visit: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Goal {
    /// A bitmap for each filter. Outputs wait on the node for the merged one.
    Bitmaps,
    /// The outputs of up to `limit` rows: those that pass the filter if there is one, else all.
    Values { limit: usize, with_bitmap: bool },
}

#[derive(Debug, Default)]
pub(crate) struct Answer {
    /// Says that fetching the chunks moves fewer bytes than answering would. Nothing else is set.
    pub(crate) declined: bool,
    pub(crate) bitmaps: Vec<RowMask>,
    pub(crate) count: usize,
    /// `count` values of each output that was worth sending.
    pub(crate) values: BTreeMap<ColumnId, Vec<ArrayRef>>,
}

//! The work that a scan gives a node for one row group: filter, project or aggregate its chunks.
//!
//! The same code runs a task on a peer, on a node in this process, and at the coordinator.

mod column_wire;
mod run;
mod service;
mod values_wire;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use facstore_codec::{ObjectId, RowMask};
use facstore_placement::Terms;

pub(crate) use service::Tasks;

use crate::aggregate::Aggregate;
use crate::column::{COLUMN_OVERHEAD_BYTES, Column, ColumnId, Source, Values};
use crate::counters::QueryId;
use crate::filter::Filter;
use crate::top::Top;

/// More than this is fetched compressed, whatever the pushdown mode.
const MAX_ANSWER_BYTES: u64 = 192 << 20;

#[derive(Debug)]
pub(crate) struct Task {
    pub(crate) object: ObjectId,
    /// Those that are not on the node, it fetches from its peers.
    pub(crate) columns: BTreeMap<ColumnId, Column>,
    /// The rows still in play.
    pub(crate) rows: RowMask,
    /// At most one, unless the goal is bitmaps.
    pub(crate) filters: Vec<Filter>,
    pub(crate) goal: Goal,
    /// The columns whose values are wanted, or are aggregated.
    pub(crate) outputs: Vec<ColumnId>,
    /// Lets the node leave out whatever is quicker to fetch compressed.
    pub(crate) terms: Option<Terms>,
    pub(crate) uses_cache: bool,
    /// Ties a row group's projection to the chunks that its filtering left on the node.
    pub(crate) visit: u64,
    pub(crate) query: QueryId,
}

#[derive(Clone, Debug)]
pub(crate) enum Goal {
    /// A bitmap for each filter. Outputs wait on the node for the merged one.
    Bitmaps,
    /// The outputs of the rows that pass the filter, and then the limit or the top.
    Values { limit: usize, top: Option<Top>, with_bitmap: bool },
    /// The groups of the rows that pass the filter.
    Groups(Arc<Aggregate>),
}

/// What running a task gives, with nothing copied out of the chunks yet.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// For each filter if the goal is bitmaps, else the one of the rows that passed.
    bitmaps: Vec<RowMask>,
    sends_bitmaps: bool,
    /// The outputs that are worth sending.
    sources: BTreeMap<ColumnId, Source>,
    groups: Vec<RecordBatch>,
}

/// The findings as the coordinator has them.
#[derive(Default)]
pub(crate) struct Answer {
    pub(crate) bitmaps: Vec<RowMask>,
    /// The rows that passed.
    pub(crate) count: usize,
    pub(crate) values: BTreeMap<ColumnId, Values>,
    pub(crate) groups: Vec<RecordBatch>,
}

impl Task {
    /// The columns that are read to choose rows.
    pub(crate) fn filtered(&self) -> BTreeSet<ColumnId> {
        let top = if let Goal::Values { top, .. } = &self.goal { top.as_ref() } else { None };
        self.filters
            .iter()
            .flat_map(Filter::columns)
            .chain(top.into_iter().flat_map(Top::columns))
            .collect()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.columns.values().map(|column| column.stored_bytes(&self.rows)).sum()
    }

    /// About what the task and its outcome would take on the wire, for a node in this process.
    pub(crate) fn exchanged_bytes(&self, outcome: Option<&Findings>) -> u64 {
        let plan =
            if let Goal::Groups(aggregate) = &self.goal { aggregate.encoded.len() } else { 0 };
        let asked = self.columns.len() as u64 * COLUMN_OVERHEAD_BYTES
            + self.rows.encoded_bytes()
            + self.filters.iter().map(Filter::encoded_bytes).sum::<u64>()
            + plan as u64;
        let Some(outcome) = outcome else { return asked };
        let bitmaps = outcome.bitmaps.iter().filter(|_| outcome.sends_bitmaps);
        let values = outcome.sources.iter().filter_map(|(id, source)| {
            Some(values_wire::sent_bytes(self.columns.get(id)?, source, outcome.count()))
        });
        let groups = outcome.groups.iter().flat_map(|batch| batch.columns());
        asked
            + bitmaps.map(RowMask::encoded_bytes).sum::<u64>()
            + values.sum::<u64>()
            + groups.map(crate::column::array_bytes).sum::<u64>()
    }
}

impl Findings {
    fn count(&self) -> usize {
        self.bitmaps.first().map_or(0, RowMask::count)
    }

    /// For a task that ran in this process. Values are made only as the query takes them.
    pub(crate) fn into_answer(self) -> datafusion::common::Result<Answer> {
        let count = self.count();
        let mut values = BTreeMap::new();
        for (id, source) in &self.sources {
            source.prepare(&self.bitmaps[0])?;
            values.insert(*id, source.values(0, &self.bitmaps[0])?);
        }
        let bitmaps = if self.sends_bitmaps { self.bitmaps } else { Vec::new() };
        Ok(Answer { bitmaps, count, values, groups: self.groups })
    }
}

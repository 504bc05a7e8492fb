//! Tasks and answers as bytes. Decoding trusts nothing, since the bytes come from a peer.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use bytes::Bytes;
use datafusion::common::Result;
use facstore_codec::ipc::{decode_batches, encode_batches};
use facstore_codec::parquet_file::MAX_ROW_GROUP_ROWS;
use facstore_codec::{ObjectId, RowMask};
use facstore_placement::Terms;
use prost::Message;

use super::column_wire::WireColumn;
use super::values_wire::WireValues;
use super::{Answer, Findings, Goal, MAX_ANSWER_BYTES, Task};
use crate::aggregate::Aggregate;
use crate::column::ColumnId;
use crate::counters::{Counter, Counters, QueryId};
use crate::filter::{Filter, WireFilter};
use crate::formula::{Formula, WireFormula};
use crate::malformed;
use crate::top::{MAX_TOP_ROWS, Top};

#[derive(Message)]
struct WireTask {
    #[prost(bytes = "vec", tag = "1")]
    object: Vec<u8>,
    #[prost(btree_map = "uint32, message", tag = "2")]
    columns: BTreeMap<u32, WireColumn>,
    #[prost(uint64, tag = "3")]
    row_count: u64,
    #[prost(bytes = "vec", tag = "4")]
    rows: Vec<u8>,
    #[prost(message, repeated, tag = "5")]
    filters: Vec<WireFilter>,
    /// Set when the goal is values.
    #[prost(uint64, optional, tag = "6")]
    limit: Option<u64>,
    #[prost(message, optional, tag = "7")]
    top: Option<WireTop>,
    #[prost(bool, tag = "8")]
    with_bitmap: bool,
    /// Set when the goal is groups.
    #[prost(bytes = "bytes", optional, tag = "9")]
    aggregate: Option<Bytes>,
    #[prost(uint32, repeated, tag = "10")]
    outputs: Vec<u32>,
    /// Set when there are terms.
    #[prost(float, optional, tag = "11")]
    link_bytes_per_second: Option<f32>,
    #[prost(uint64, tag = "12")]
    backlog_bytes: u64,
    #[prost(bool, tag = "13")]
    uses_cache: bool,
    #[prost(float, optional, tag = "15")]
    fetch_share: Option<f32>,
    #[prost(fixed64, tag = "14")]
    visit: u64,
    #[prost(fixed64, tag = "16")]
    query: u64,
}

#[derive(Message)]
struct WireTop {
    #[prost(message, repeated, tag = "1")]
    keys: Vec<WireSortKey>,
    #[prost(uint64, tag = "2")]
    rows: u64,
    #[prost(bool, tag = "3")]
    keeps_ties: bool,
}

#[derive(Message)]
struct WireSortKey {
    #[prost(message, required, tag = "1")]
    formula: WireFormula,
    #[prost(bool, tag = "2")]
    descending: bool,
    #[prost(bool, tag = "3")]
    nulls_first: bool,
}

#[derive(Message)]
struct WireAnswer {
    #[prost(bool, tag = "1")]
    declined: bool,
    #[prost(bytes = "vec", repeated, tag = "2")]
    bitmaps: Vec<Vec<u8>>,
    #[prost(uint64, tag = "3")]
    count: u64,
    #[prost(btree_map = "uint32, message", tag = "4")]
    values: BTreeMap<u32, WireValues>,
    /// An Arrow stream.
    #[prost(bytes = "bytes", tag = "5")]
    groups: Bytes,
    /// What the node did on its own, in the order of [`Counter::ALL`].
    #[prost(uint64, repeated, tag = "6")]
    counts: Vec<u64>,
}

impl Task {
    pub(crate) fn encode(&self) -> Result<Bytes> {
        let columns = self.columns.iter().map(|(id, c)| Ok((*id as u32, WireColumn::new(c)?)));
        let mut task = WireTask {
            object: self.object.as_bytes().to_vec(),
            columns: columns.collect::<Result<_>>()?,
            row_count: self.rows.rows() as u64,
            rows: self.rows.encode(),
            filters: self.filters.iter().map(Filter::to_wire).collect::<Result<_>>()?,
            outputs: self.outputs.iter().map(|&id| id as u32).collect(),
            link_bytes_per_second: self.terms.map(|terms| terms.link_bytes_per_second as f32),
            fetch_share: self
                .terms
                .map(|terms| terms.fetch_share as f32)
                .filter(|share| *share < 1.0),
            backlog_bytes: self.terms.map_or(0, |terms| terms.backlog_bytes),
            uses_cache: self.uses_cache,
            visit: self.visit,
            query: self.query.0,
            ..WireTask::default()
        };
        match &self.goal {
            Goal::Bitmaps => {}
            Goal::Values { limit, top, with_bitmap } => {
                task.limit = Some(self.rows.rows().min(*limit) as u64);
                task.top = top.as_ref().map(WireTop::new).transpose()?;
                task.with_bitmap = *with_bitmap;
            }
            Goal::Groups(aggregate) => task.aggregate = Some(aggregate.encoded.clone()),
        }
        Ok(task.encode_to_vec().into())
    }

    pub(crate) fn decode(bytes: Bytes) -> Result<Self> {
        let task = WireTask::decode(bytes).map_err(malformed)?;
        if !(1..=MAX_ROW_GROUP_ROWS as u64).contains(&task.row_count) {
            return Err(malformed("impossible row count"));
        }
        let object = ObjectId::from_slice(&task.object).map_err(malformed)?;
        let rows = RowMask::decode(&task.rows, task.row_count as usize).map_err(malformed)?;
        let columns = task
            .columns
            .into_iter()
            .map(|(id, column)| Ok((id as ColumnId, column.into_column(object, rows.rows())?)));
        let columns: BTreeMap<_, _> = columns.collect::<Result<_>>()?;
        let field = |id| columns.get(&id).map(|column| column.kind.table.clone());
        let goal = match (task.aggregate, task.limit) {
            (Some(plan), _) => Goal::Groups(Arc::new(Aggregate::decode(plan)?)),
            (None, Some(limit)) => Goal::Values {
                limit: limit as usize,
                top: task.top.map(|top| top.into_top(&field)).transpose()?,
                with_bitmap: task.with_bitmap,
            },
            (None, None) => Goal::Bitmaps,
        };
        let outputs: Vec<ColumnId> = task.outputs.into_iter().map(|id| id as ColumnId).collect();
        if outputs.iter().any(|id| !columns.contains_key(id))
            || (!matches!(goal, Goal::Bitmaps) && task.filters.len() > 1)
        {
            return Err(malformed("its parts do not agree"));
        }
        let filters = task.filters.into_iter().map(|filter| Filter::from_wire(filter, &field));
        let filters = filters.collect::<Result<_>>()?;
        let terms = task.link_bytes_per_second.map(|speed| Terms {
            link_bytes_per_second: speed.into(),
            fetch_share: task.fetch_share.map_or(1.0, f64::from),
            backlog_bytes: task.backlog_bytes,
        });
        let (uses_cache, visit, query) = (task.uses_cache, task.visit, QueryId(task.query));
        Ok(Self { object, columns, rows, filters, goal, outputs, terms, uses_cache, visit, query })
    }
}

impl WireTop {
    fn new(top: &Top) -> Result<Self> {
        let key = |(key, SortOptions { descending, nulls_first }): &(Arc<Formula>, _)| {
            Ok(WireSortKey {
                formula: key.to_wire()?,
                descending: *descending,
                nulls_first: *nulls_first,
            })
        };
        let keys = top.keys.iter().map(key).collect::<Result<_>>()?;
        Ok(Self { keys, rows: top.rows as u64, keeps_ties: top.keeps_ties })
    }

    fn into_top(
        self,
        field: &impl Fn(ColumnId) -> Option<arrow::datatypes::FieldRef>,
    ) -> Result<Top> {
        if self.keys.is_empty() || !(1..=MAX_TOP_ROWS as u64).contains(&self.rows) {
            return Err(malformed("an impossible top"));
        }
        let key = |WireSortKey { formula, descending, nulls_first }| {
            Ok((
                Arc::new(Formula::from_wire(formula, field)?),
                SortOptions { descending, nulls_first },
            ))
        };
        let keys = self.keys.into_iter().map(key).collect::<Result<_>>()?;
        Ok(Top { keys, rows: self.rows as usize, keeps_ties: self.keeps_ties })
    }
}

/// `None` declines the task.
pub(super) fn encode_outcome(
    outcome: Option<Findings>,
    task: &Task,
    did: &Counters,
) -> Result<Bytes> {
    let mut answer = WireAnswer {
        declined: outcome.is_none(),
        counts: Counter::ALL.map(|(counter, _)| did.get(counter)).into(),
        ..WireAnswer::default()
    };
    if let Some(mut outcome) = outcome {
        let mut room = MAX_ANSWER_BYTES;
        for (id, source) in &outcome.sources {
            match WireValues::new((&task.columns[id], source), &outcome.bitmaps[0], room)? {
                Some(values) => {
                    room = room.saturating_sub(values.encoded_len() as u64);
                    answer.values.insert(*id as u32, values);
                }
                None => outcome.sends_bitmaps = true,
            }
        }
        let bitmaps = outcome.bitmaps.iter().filter(|_| outcome.sends_bitmaps);
        answer.bitmaps = bitmaps.map(RowMask::encode).collect();
        answer.count = outcome.count() as u64;
        answer.groups = encode_batches(&outcome.groups)?;
    }
    Ok(answer.encode_to_vec().into())
}

impl Answer {
    /// Checks that the answer fits `task`, so that a confused node cannot shift or drop rows.
    /// `None` for a task that was declined.
    pub(crate) fn decode(bytes: Bytes, task: &Task, counters: &Counters) -> Result<Option<Self>> {
        let wire = WireAnswer::decode(bytes).map_err(malformed)?;
        Counter::ALL
            .iter()
            .zip(wire.counts)
            .for_each(|((counter, _), n)| counters.add(*counter, n));
        if wire.declined {
            return Ok(None);
        }
        let bitmaps = wire
            .bitmaps
            .iter()
            .map(|bytes| RowMask::decode(bytes, task.rows.rows()).map_err(malformed));
        let mut answer = Self {
            bitmaps: bitmaps.collect::<Result<_>>()?,
            count: wire.count as usize,
            ..Self::default()
        };
        for (id, values) in wire.values {
            let id = id as ColumnId;
            let column = task.columns.get(&id).filter(|_| task.outputs.contains(&id));
            let column = column.ok_or_else(|| malformed("values that were not asked for"))?;
            answer
                .values
                .insert(id, values.into_values(column.kind.table.data_type(), answer.count)?);
        }
        if let Goal::Groups(aggregate) = &task.goal {
            let schema = aggregate.plan.schema();
            for batch in decode_batches(wire.groups)? {
                answer.groups.push(RecordBatch::try_new(schema.clone(), batch.columns().to_vec())?);
            }
        }
        let fits = match (&task.goal, &answer.bitmaps[..]) {
            (Goal::Bitmaps, bitmaps) => bitmaps.len() == task.filters.len(),
            (Goal::Groups(_), _) => (answer.count == 0) == answer.groups.is_empty(),
            (Goal::Values { top: None, .. }, []) if task.filters.is_empty() => {
                answer.count == task.rows.count()
            }
            (Goal::Values { with_bitmap, .. }, []) => {
                let complete = !with_bitmap && answer.values.len() == task.outputs.len();
                answer.count == 0 || (complete && answer.count <= task.rows.count())
            }
            (Goal::Values { .. }, [bitmap]) => {
                bitmap.count() == answer.count && bitmap.and(&task.rows) == *bitmap
            }
            _ => false,
        };
        if fits { Ok(Some(answer)) } else { Err(malformed("its bitmaps do not fit the task")) }
    }
}

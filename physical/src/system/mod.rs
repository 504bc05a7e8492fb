//! The `system` schema: the store's own state as tables.

mod columns;
mod extents;
mod workload;

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use facstore_catalog::ObjectRecord;
use facstore_store::{ChunkPlace, NodeHealth, Workload};

use columns::Columns;

use crate::context::Context;
use crate::counters::Counter;
use crate::external;
use crate::query_log::QueryInfo;

pub(crate) const SCHEMA_NAME: &str = "system";
const OBJECTS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Chunks,
    Extents,
    NodeLoad,
    Nodes,
    Objects,
    Queries,
    ReadSets,
}

pub(crate) const TABLES: [(&str, Kind); 7] = [
    ("chunks", Kind::Chunks),
    ("extents", Kind::Extents),
    ("node_load", Kind::NodeLoad),
    ("nodes", Kind::Nodes),
    ("objects", Kind::Objects),
    ("queries", Kind::Queries),
    ("read_sets", Kind::ReadSets),
];

#[derive(Debug)]
pub(crate) struct SystemTable {
    pub(crate) kind: Kind,
    pub(crate) context: Arc<Context>,
}

#[async_trait]
impl TableProvider for SystemTable {
    fn schema(&self) -> SchemaRef {
        let empty = match self.kind {
            Kind::Chunks => chunks("", &[]),
            Kind::NodeLoad => workload::node_load(&[], &Workload::default(), &[]),
            Kind::ReadSets => workload::read_sets(&Workload::default(), &[]),
            Kind::Extents => extents::of(&[]),
            Kind::Nodes => nodes(&[]),
            Kind::Objects => objects(&[]),
            Kind::Queries => queries(&[]),
        };
        empty.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let store = &self.context.shared.store;
        let batches = match self.kind {
            Kind::NodeLoad | Kind::ReadSets => {
                let (seen, (objects, _)) =
                    (store.workload().await, store.open_all("").await.map_err(external)?);
                vec![match self.kind {
                    Kind::NodeLoad => workload::node_load(&store.members(), &seen, &objects),
                    _ => workload::read_sets(&seen, &objects),
                }]
            }
            Kind::Nodes => vec![nodes(&store.nodes().await)],
            Kind::Extents => {
                vec![extents::of(&extents::optimized_tables(store).await.map_err(external)?)]
            }
            Kind::Objects => {
                let mut records = store.open_all("").await.map_err(external)?.0.to_vec();
                records.retain(|record| !record.is_extent());
                vec![objects(&records)]
            }
            Kind::Queries => {
                let recent = self.context.shared.log.seen_by(&self.context.caller);
                vec![queries(&Vec::from_iter(recent.iter().map(|query| query.info())))]
            }
            Kind::Chunks => {
                let (records, _pin) = store.open_all("").await.map_err(external)?;
                let parquet: Vec<_> = records
                    .iter()
                    .filter(|record| record.rows.is_some() && !record.is_extent())
                    .cloned()
                    .collect();
                let (mut batches, memory) = (
                    Vec::new(),
                    MemoryConsumer::new("system.chunks").register(&state.runtime_env().memory_pool),
                );
                for some in parquet.chunks(OBJECTS_AT_ONCE) {
                    for object in store.load(some).await.map_err(external)? {
                        let batch = chunks(&object.record.key, &object.chunks().map_err(external)?);
                        memory.try_grow(batch.get_array_memory_size())?;
                        batches.push(batch);
                    }
                }
                batches
            }
        };
        MemTable::try_new(self.schema(), vec![batches])?
            .scan(state, projection, filters, limit)
            .await
    }
}

fn queries(rows: &[QueryInfo]) -> RecordBatch {
    let mut table = Columns::of(rows)
        .number("id", |q| Some(q.id))
        .text("user_name", |q| Some(q.user.clone()).filter(|name| !name.is_empty()))
        .text("sql", |q| Some(q.sql.clone()))
        .text("state", |q| Some(q.state))
        .time("started_at", |q| {
            q.started_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
        })
        .real("duration_ms", |q| Some(q.duration.as_secs_f64() * 1e3))
        .number("rows", |q| q.rows)
        .text("error", |q| q.error.clone());
    for (at, (_, name)) in Counter::ALL.into_iter().enumerate() {
        table = table.number(name, |q| Some(q.figures[at].1));
    }
    table.text("query_id", |q| Some(q.query_id.clone())).finish()
}

fn nodes(rows: &[NodeHealth]) -> RecordBatch {
    Columns::of(rows)
        .number("id", |node| Some(node.record.id.into()))
        .text("address", |node| Some(node.record.address.clone()))
        .text("zone", |node| Some(node.record.zone.clone()).filter(|zone| !zone.is_empty()))
        .flag("up", |node| node.problem.is_none())
        .number("used_bytes", |node| node.problem.is_none().then_some(node.used_bytes))
        .number("blocks", |node| node.problem.is_none().then_some(node.blocks))
        .text("problem", |node| node.problem.clone())
        .finish()
}

fn objects(rows: &[Arc<ObjectRecord>]) -> RecordBatch {
    Columns::of(rows)
        .text("key", |object| Some(object.key.clone()))
        .text("table_schema", |object| Some(object.table()?.schema().to_owned()))
        .text("table_name", |object| Some(object.table()?.name().to_owned()))
        .number("size_bytes", |object| Some(object.size()))
        .number("stored_bytes", |object| Some(object.stored_bytes()))
        .number("rows", |object| object.rows)
        .text("code", |object| Some(object.code.to_string()))
        .number("stripes", |object| Some(object.stripes.len() as u64))
        .time("created_at", |object| object.created_micros)
        .finish()
}

fn chunks(key: &str, rows: &[ChunkPlace]) -> RecordBatch {
    Columns::of(rows)
        .text("key", |_| Some(key))
        .number("row_group", |chunk| Some(chunk.row_group as u64))
        .text("column_name", |chunk| Some(chunk.column.clone()))
        .number("offset_bytes", |chunk| Some(chunk.range.start))
        .number("size_bytes", |chunk| Some(chunk.range.end - chunk.range.start))
        .flag("split", |chunk| chunk.whole.is_none())
        .number("stripe", |chunk| Some(chunk.whole?.0.stripe.into()))
        .number("block", |chunk| Some(chunk.whole?.0.index.into()))
        .number("node", |chunk| Some(chunk.whole?.1.0.into()))
        .finish()
}

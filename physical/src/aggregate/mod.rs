//! A partial aggregate that a scan has taken over, to run wherever a row group's chunks are.

mod by_keys;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use facstore_codec::RowMask;
use facstore_codec::parquet_file::without_panic;
use parking_lot::Mutex;

use crate::Plan;
use crate::column::{Rows, Source};
use crate::formula::FUNCTIONS;
use by_keys::ByKeys;

#[derive(Debug)]
pub(crate) struct Aggregate {
    /// DataFusion's own operators, over a leaf that stands for the scan's rows.
    pub(crate) plan: Plan,
    pub(crate) encoded: Bytes,
    by_keys: Option<ByKeys>,
}

impl Aggregate {
    /// `None` unless a node would make the same of it.
    pub(crate) fn new(plan: Plan) -> Option<Self> {
        let decoded = Self::decode(physical_plan_to_bytes(plan.clone()).ok()?).ok()?;
        let types = |plan: &Plan| -> Vec<_> {
            plan.schema().fields().iter().map(|field| field.data_type().clone()).collect()
        };
        (types(&decoded.plan) == types(&plan)).then(|| Self {
            by_keys: ByKeys::new(&plan),
            plan,
            encoded: decoded.encoded,
        })
    }

    pub(crate) fn decode(encoded: Bytes) -> Result<Self> {
        let plan = without_panic(|| physical_plan_from_bytes(&encoded, &FUNCTIONS));
        let plan = plan.map_err(crate::malformed)??;
        Ok(Self { by_keys: ByKeys::new(&plan), plan, encoded })
    }

    /// The groups of `rows` with their states. A group may come more than once.
    pub(crate) fn of_stream(
        &self,
        rows: SendableRecordBatchStream,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        run_over(&self.plan, rows, context)
    }

    /// The same for some rows of a row group, given a source for each input column.
    pub(crate) fn of_chunks(
        &self,
        sources: &[&Source],
        rows: &RowMask,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if let Some(by_keys) = &self.by_keys
            && let Some(groups) = by_keys.run(sources, rows, context.clone())?
        {
            return Ok(groups);
        }
        let columns = sources.iter().map(|source| source.values(0, rows)).collect::<Result<_>>()?;
        let rows = Rows { count: rows.count(), columns }.into_stream(input_schema(&self.plan));
        self.of_stream(rows, context)
    }
}

fn input_schema(plan: &Plan) -> SchemaRef {
    plan.children().first().map_or_else(|| plan.schema(), |input| input_schema(input))
}

/// Runs `plan` with `rows` in the place of its leaf.
fn run_over(
    plan: &Plan,
    rows: SendableRecordBatchStream,
    context: Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let schema = rows.schema();
    let once = Arc::new(Once { schema: schema.clone(), rows: Mutex::new(Some(rows)) });
    let input = Arc::new(StreamingTableExec::try_new(schema, vec![once], None, [], false, None)?);
    let plan = plan.clone().transform_up(|plan| {
        Ok(Transformed::yes(if plan.children().is_empty() { input.clone() } else { plan }))
    })?;
    plan.data.execute(0, context)
}

struct Once {
    schema: SchemaRef,
    rows: Mutex<Option<SendableRecordBatchStream>>,
}

impl std::fmt::Debug for Once {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Once")
    }
}

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.rows.lock().take().unwrap_or_else(|| {
            let spent = async { Err(internal_datafusion_err!("the rows have been taken")) };
            Box::pin(RecordBatchStreamAdapter::new(
                self.schema.clone(),
                futures::stream::once(spent),
            ))
        })
    }
}

//! A partial aggregate that a scan has taken over, to run wherever a row group's chunks are.

use std::sync::{Arc, Mutex};

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion_proto::bytes::physical_plan_from_bytes;

use crate::formula::FUNCTIONS;

#[derive(Debug)]
pub(crate) struct Aggregate {
    /// DataFusion's own operators, over a leaf that stands for the scan's rows.
    pub(crate) plan: Arc<dyn ExecutionPlan>,
    pub(crate) encoded: Bytes,
}

impl Aggregate {
    pub(crate) fn decode(encoded: Bytes) -> Result<Self> {
        Ok(Self { plan: physical_plan_from_bytes(&encoded, &FUNCTIONS)?, encoded })
    }

    pub(crate) fn input_schema(&self) -> SchemaRef {
        std::iter::successors(Some(&self.plan), |plan| plan.children().first().copied())
            .last()
            .map_or_else(|| self.plan.schema(), |leaf| leaf.schema())
    }

    /// The groups of `rows` with their states. A group may come more than once.
    pub(crate) fn run(
        &self,
        rows: SendableRecordBatchStream,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let schema = rows.schema();
        let once = Arc::new(Once { schema: schema.clone(), rows: Mutex::new(Some(rows)) });
        let input =
            Arc::new(StreamingTableExec::try_new(schema, vec![once], None, [], false, None)?);
        let plan = self.plan.clone().transform_up(|plan| {
            Ok(Transformed::yes(if plan.children().is_empty() { input.clone() } else { plan }))
        })?;
        plan.data.execute(0, context)
    }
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
        self.rows.lock().ok().and_then(|mut rows| rows.take()).unwrap_or_else(|| {
            let spent = async { Err(internal_datafusion_err!("the rows have been taken")) };
            Box::pin(RecordBatchStreamAdapter::new(
                self.schema.clone(),
                futures::stream::once(spent),
            ))
        })
    }
}

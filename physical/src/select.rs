//! A query on one Parquet object, as S3 Select asks for it.

use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use facstore_catalog::{DEFAULT_SCHEMA, Table, TableName};
use facstore_codec::table_schema;

use crate::context::Context;
use crate::counters::Counter;
use crate::planning::start;
use crate::query_log::Query;
use crate::sql::{self, Kind};
use crate::{Settings, external};

const TABLE: &str = "s3object";

pub struct Selection {
    /// Dropping the stream stops the query.
    pub batches: SendableRecordBatchStream,
    pub(crate) query: Arc<Query>,
}

impl Selection {
    /// Final once the batches have ended.
    pub fn bytes_scanned(&self) -> u64 {
        self.query.total(Counter::BytesScanned)
    }
}

pub(crate) async fn select(
    context: &Context,
    key: &str,
    sql: &str,
) -> Result<SendableRecordBatchStream> {
    let (object, pin) = context.shared.store.open(key).await.map_err(external)?;
    if object.manifest.parquet.is_none() {
        return plan_err!("{key:?} is not a Parquet file");
    }
    let shape = table_schema::shape(&*context.shared.footers.footer(&object)?, "");
    let schema = table_schema::merge([&shape[..]]).map_err(|e| plan_datafusion_err!("{e}"))?;
    let name = TableName::new(DEFAULT_SCHEMA, TABLE).map_err(external)?;
    let context = context.seeing_only(Table::of_object(name, schema.into(), object.record), pin);
    let planned = sql::plan(&context, sql, &Settings::default()).await?;
    match planned.kind {
        Kind::Query => start(&planned.state, &planned.plan).await,
        _ => plan_err!("only SELECT can be run on an object"),
    }
}

//! Runs statements on threads of their own, so that a heavy query cannot stall the network.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result, ScalarValue, TableReference};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, TableType};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::SessionConfig;
use facstore_catalog::DEFAULT_SCHEMA;
use facstore_store::Store;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;

use crate::query_log::{Query, QueryLog, Running};
use crate::scan::Footers;
use crate::settings::{Pushdown, Settings};
use crate::sql::{self, CATALOG_NAME, Planned, Tables};

/// Batches that may wait for a slow client before the query pauses.
const BUFFERED_BATCHES: usize = 2;
/// Planning recurses over expressions.
const STACK_BYTES: usize = 64 << 20;

/// What every statement uses.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) store: Arc<Store>,
    pub(crate) footers: Arc<Footers>,
    pub(crate) log: QueryLog,
    pub(crate) base: SessionState,
}

#[derive(Debug)]
pub struct Engine {
    shared: Arc<Shared>,
    /// `None` only while being dropped.
    runtime: Option<Runtime>,
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub sql: String,
    pub parameters: Vec<ScalarValue>,
    pub settings: Settings,
}

/// What a statement takes and gives, found without running it.
#[derive(Debug)]
pub struct Description {
    /// `None` for a statement that returns no rows.
    pub schema: Option<SchemaRef>,
    pub parameters: Vec<Option<DataType>>,
}

pub enum Outcome {
    /// Dropping the stream stops the query.
    Rows(SendableRecordBatchStream),
    /// The connection's settings from now on.
    Set(Settings),
}

#[derive(Debug)]
pub struct TableInfo {
    pub schema_name: String,
    pub name: String,
    pub table_type: TableType,
    /// Only when asked for.
    pub schema: Option<SchemaRef>,
}

impl Engine {
    pub fn new(store: Arc<Store>) -> Result<Self> {
        let config = SessionConfig::new()
            .with_default_catalog_and_schema(CATALOG_NAME, DEFAULT_SCHEMA)
            .with_create_default_catalog_and_schema(false)
            .with_information_schema(true)
            .with_option_extension(Pushdown::default())
            .set_bool("datafusion.optimizer.enable_aggregate_dynamic_filter_pushdown", false);
        let environment = RuntimeEnvBuilder::new().build_arc()?;
        // Should a statement that names a path ever get past the parser, it has nothing to open it with.
        environment.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let base = SessionStateBuilder::new_with_default_features()
            .with_config(config)
            .with_runtime_env(environment)
            .build();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("facstore-query")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let shared = Shared { store, footers: Arc::default(), log: QueryLog::default(), base };
        Ok(Self { shared: Arc::new(shared), runtime: Some(runtime) })
    }

    /// With `request.parameters` empty, describes the statement before any are bound.
    pub async fn describe(&self, request: Request) -> Result<Description> {
        let shared = self.shared.clone();
        self.spawn(async move {
            match sql::plan(&shared, &Arc::new(Query::unlisted()), &request.sql, &request.settings)
                .await?
            {
                Planned::Set(_) => Ok(Description { schema: None, parameters: Vec::new() }),
                Planned::Query(state, plan) => {
                    let parameters = sql::parameter_types(&plan)?;
                    let plan = if request.parameters.is_empty() {
                        *plan
                    } else {
                        sql::bind(*plan, &request.parameters)?
                    };
                    // Coercion settles the types of UNION, CASE and the like. It needs every
                    // parameter's type, so until they are bound the planner's word must do.
                    let schema = match state.analyzer().execute_and_check(
                        plan.clone(),
                        state.config_options(),
                        |_, _| (),
                    ) {
                        Ok(analyzed) => analyzed.schema().clone(),
                        Err(_) if request.parameters.len() < parameters.len() => {
                            plan.schema().clone()
                        }
                        Err(error) => return Err(error),
                    };
                    Ok(Description { schema: Some(schema.inner().clone()), parameters })
                }
            }
        })
        .await
    }

    pub async fn execute(&self, request: Request) -> Result<Outcome> {
        let shared = self.shared.clone();
        self.spawn(async move {
            let running = shared.log.begin(&request.sql);
            let started = async {
                Ok(match sql::plan(&shared, &running.0, &request.sql, &request.settings).await? {
                    Planned::Set(settings) => Outcome::Set(settings),
                    Planned::Query(state, plan) => {
                        Outcome::Rows(start(*state, &sql::bind(*plan, &request.parameters)?).await?)
                    }
                })
            };
            match started.await.inspect_err(|error: &DataFusionError| running.fail(error))? {
                Outcome::Rows(batches) => Ok(Outcome::Rows(drive(batches, running))),
                done => {
                    running.finish(0);
                    Ok(done)
                }
            }
        })
        .await
    }

    /// The names of all schemas, and the tables that `wanted` picks by schema and name.
    pub async fn list(
        &self,
        wanted: impl Fn(&str, &str) -> bool,
        with_schemas: bool,
    ) -> Result<(Vec<String>, Vec<TableInfo>)> {
        let everything = [TableReference::partial("information_schema", "tables")];
        let tables = Tables::open(
            &self.shared,
            &Arc::new(Query::unlisted()),
            &everything,
            &self.shared.base,
        )
        .await?;
        let catalog = tables.into_catalogs().catalog(CATALOG_NAME).expect("the one catalog");
        let mut found = Vec::new();
        for (schema_name, provider) in catalog
            .schema_names()
            .into_iter()
            .filter_map(|n| Some((n.clone(), catalog.schema(&n)?)))
        {
            for name in provider.table_names().into_iter().filter(|name| wanted(&schema_name, name))
            {
                let schema = if with_schemas {
                    provider.table(&name).await?.map(|table| table.schema())
                } else {
                    None
                };
                if let Some(table_type) =
                    provider.table_type(&name).await?.filter(|_| schema.is_some() == with_schemas)
                {
                    found.push(TableInfo {
                        schema_name: schema_name.clone(),
                        name,
                        table_type,
                        schema,
                    });
                }
            }
        }
        Ok((catalog.schema_names(), found))
    }

    async fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let task = {
            let _entered = self.runtime.as_ref().map(Runtime::enter);
            SpawnedTask::spawn(work)
        };
        task.await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // A plain drop would block, which panics on an async thread.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

pub(crate) async fn start(
    mut state: SessionState,
    plan: &LogicalPlan,
) -> Result<SendableRecordBatchStream> {
    let plan = state.optimize(plan)?;
    // A query that only picks rows and columns gains nothing from partitions, as the scan works
    // ahead on its own. Without them, its rows come in the order of the files.
    let computes = |node: &LogicalPlan| {
        Ok(match node {
            LogicalPlan::Projection(list) => {
                list.expr.iter().any(|expr| expr.clone().unalias().try_as_col().is_none())
            }
            LogicalPlan::TableScan(_) | LogicalPlan::Limit(_) | LogicalPlan::SubqueryAlias(_) => {
                false
            }
            _ => true,
        })
    };
    if !plan.exists(computes)? {
        state.config_mut().options_mut().execution.target_partitions = 1;
    }
    execute_stream(
        state.query_planner().create_physical_plan(&plan, &state).await?,
        state.task_ctx(),
    )
}

/// Polls `batches` on the current runtime, and hands them to whoever polls the returned stream.
fn drive(mut batches: SendableRecordBatchStream, running: Running) -> SendableRecordBatchStream {
    let schema = batches.schema();
    let (sender, mut receiver) = mpsc::channel(BUFFERED_BATCHES);
    let task = SpawnedTask::spawn(async move {
        let mut rows = 0;
        while let Some(batch) = batches.try_next().await.inspect_err(|error| running.fail(error))? {
            rows += batch.num_rows() as u64;
            if sender.send(batch).await.is_err() {
                return Ok(());
            }
        }
        running.finish(rows);
        Ok(())
    });
    // The channel closes however the task ends, so only the task can say that the result is whole.
    let end = stream::once(async {
        task.await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    });
    let failure = end.filter_map(|end: Result<()>| std::future::ready(end.err().map(Err)));
    let batches =
        stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure);
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

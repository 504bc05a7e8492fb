//! Runs statements on threads of their own, so that a heavy query cannot stall the network.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, TableReference};
use datafusion::execution::memory_pool::{FairSpillPool, TrackConsumersPool};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder};
use datafusion::logical_expr::TableType;
use datafusion::prelude::SessionConfig;
use facstore_catalog::DEFAULT_SCHEMA;
use facstore_store::{Progress, Store};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

use crate::backlog::{Backlog, CORES};
use crate::caller::Caller;
use crate::chunk_cache::ChunkCache;
use crate::context::{Context, Shared};
use crate::file::{CloudFiles, Footers};
use crate::options::Options;
use crate::peers::Peers;
use crate::query_log::{Query, QueryLog};
use crate::request::Request;
use crate::running::Running;
use crate::select::{Selection, select};
use crate::settings::Settings;
use crate::spill_share::SpillShare;
use crate::sql::{self, CATALOG_NAME, Kind, Planned, Tables};
use crate::write::{self, Ingest};
use crate::{Limits, Optimize, Optimized, copies, distributed, joined, rules};

/// Planning recurses over expressions.
const STACK_BYTES: usize = 128 << 20;
/// With less for each partition, one sort that merges its spills can starve the others.
const PARTITION_BYTES: usize = 64 << 20;
/// Planning a scan mostly waits, for manifests or for a listing.
const SCANS_PLANNED_AT_ONCE: usize = 16;

#[derive(Debug)]
pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    /// Other nodes are served until this is dropped.
    _peers: Arc<Peers>,
    /// `None` only while being dropped.
    runtime: Option<Runtime>,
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
    /// A write has been committed, and changed this many rows.
    Changed(u64),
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
    pub fn new(store: Arc<Store>, limits: Limits) -> Result<Self> {
        let config = SessionConfig::new()
            .with_default_catalog_and_schema(CATALOG_NAME, DEFAULT_SCHEMA)
            .with_create_default_catalog_and_schema(false)
            .with_information_schema(true)
            .with_target_partitions((limits.memory_bytes / PARTITION_BYTES).clamp(1, *CORES))
            .set_usize("datafusion.execution.planning_concurrency", SCANS_PLANNED_AT_ONCE)
            .with_option_extension(Options::default())
            .set_bool("datafusion.optimizer.enable_aggregate_dynamic_filter_pushdown", false);
        let fair = Arc::new(FairSpillPool::new(limits.memory_bytes));
        let pool = SpillShare::new(fair, limits.memory_bytes);
        let pool = TrackConsumersPool::new(pool, NonZero::<usize>::MIN);
        let environment = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(pool))
            .with_temp_file_path(&limits.spill_dir)
            .build_arc()?;
        // Should a statement that names a path ever get past the parser, it has nothing to open it with.
        environment.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let base = SessionStateBuilder::new_with_default_features()
            .with_config(config)
            .with_runtime_env(environment)
            .with_physical_optimizer_rules(rules::for_one_node())
            .build();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("facstore-query")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let slots = Arc::new(Semaphore::new(limits.concurrent_statements));
        let shared = Arc::new(Shared {
            store,
            footers: Footers::default(),
            cloud_files: CloudFiles::default(),
            chunks: ChunkCache::new(limits.cache_bytes),
            backlog: Backlog::default(),
            task_context: base.task_ctx(),
            distributed_slots: Arc::new(Semaphore::new(distributed::MAX_QUERIES)),
            log: QueryLog::default(),
            base,
            limits,
            slots,
            retrying: ().into(),
        });
        let _peers = Peers::serve(&shared, runtime.handle().clone());
        Ok(Self { shared, _peers, runtime: Some(runtime) })
    }

    /// Has no effect. With no parameters given, describes the statement before any are bound.
    pub async fn describe(&self, request: Request) -> Result<Description> {
        let running =
            Running::begin(&self.shared, Arc::new(Query::unlisted()), request.caller.clone())?;
        self.spawn(async move { running.run(describe(&running.context, &request)).await }).await
    }

    pub async fn execute(&self, request: Request) -> Result<Outcome> {
        let running = self.begin(&request.sql, &request.caller, request.ticket)?;
        running.context.query.is_traced.store(request.is_traced, Ordering::Relaxed);
        self.spawn(async move {
            Ok(match running.run(execute(&running.context, &request)).await? {
                Outcome::Rows(batches) => Outcome::Rows(running.stream(batches)),
                done => {
                    running.finish(if let Outcome::Changed(rows) = done { rows } else { 0 });
                    done
                }
            })
        })
        .await
    }

    /// Runs a query in which the table `S3Object` is the Parquet object with this key.
    pub async fn select(&self, caller: &Caller, key: String, sql: String) -> Result<Selection> {
        let running = self.begin(&sql, &Caller { may_write: false, ..caller.clone() }, None)?;
        self.spawn(async move {
            let batches = running.run(select(&running.context, &key, &sql)).await?;
            Ok(Selection { query: running.context.query.clone(), batches: running.stream(batches) })
        })
        .await
    }

    /// Adds all the rows to a table at once, and returns how many there were.
    pub async fn ingest(&self, caller: &Caller, ingest: Ingest) -> Result<u64> {
        let label = format!("-- ingest into {:?}", ingest.table);
        self.write(&label, caller, async |context| write::ingest(&context, ingest).await).await
    }

    /// Merges a table's small objects, and returns how many there were.
    pub async fn compact(&self, caller: &Caller, table: String) -> Result<u64> {
        self.write(&format!("-- compact {table:?}"), caller, async move |context| {
            write::compact(&context, &table).await
        })
        .await
    }

    /// Unlike the statement OPTIMIZE, this may take any time.
    pub async fn optimize(
        &self,
        caller: &Caller,
        request: Optimize,
        progress: Progress,
    ) -> Result<Optimized> {
        caller.require_write()?;
        let running =
            self.begin(&format!("-- optimize {:?}", request.table.to_string()), caller, None)?;
        self.spawn(async move {
            let work = copies::optimize(&running.context, &request, &progress);
            running.run_for(Duration::MAX, work).await.inspect(|done| running.finish(done.rows))
        })
        .await
    }

    /// Fails for settings that SET would refuse.
    pub fn knows_setting(&self, name: &str) -> bool {
        let options = self.shared.base.config_options().entries();
        options.iter().any(|entry| entry.key == Settings::full_name(name))
    }

    pub fn check(&self, settings: &Settings) -> Result<()> {
        settings.apply(&self.shared.base).map(drop)
    }

    /// The names of all schemas, and the tables that `wanted` picks by schema and name.
    pub async fn list(
        &self,
        wanted: impl Fn(&str, &str) -> bool + Send + Sync + 'static,
        with_schemas: bool,
    ) -> Result<(Vec<String>, Vec<TableInfo>)> {
        let context =
            Context::new(self.shared.clone(), Arc::new(Query::unlisted()), Caller::default());
        self.spawn(async move {
            let everything = [TableReference::partial("information_schema", "tables")];
            let tables = Tables::open(&context, &everything, &context.shared.base).await?;
            let catalog = tables.into_catalogs().catalog(CATALOG_NAME).expect("the one catalog");
            let mut found = Vec::new();
            for schema_name in catalog.schema_names() {
                let Some(provider) = catalog.schema(&schema_name) else { continue };
                for name in
                    provider.table_names().into_iter().filter(|name| wanted(&schema_name, name))
                {
                    let schema = if with_schemas {
                        provider.table(&name).await?.map(|table| table.schema())
                    } else {
                        None
                    };
                    if let Some(table_type) = provider
                        .table_type(&name)
                        .await?
                        .filter(|_| schema.is_some() == with_schemas)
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
        })
        .await
    }

    fn begin(&self, sql: &str, caller: &Caller, ticket: Option<u64>) -> Result<Running> {
        Running::begin(&self.shared, self.shared.log.add(sql, &caller.name, ticket), caller.clone())
    }

    async fn write<F>(
        &self,
        label: &str,
        caller: &Caller,
        work: impl FnOnce(Arc<Context>) -> F,
    ) -> Result<u64>
    where
        F: Future<Output = Result<u64>> + Send + 'static,
    {
        caller.require_write()?;
        let running = self.begin(label, caller, None)?;
        let work = work(running.context.clone());
        self.spawn(async move { running.run(work).await.inspect(|count| running.finish(*count)) })
            .await
    }

    async fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let task = {
            let _entered = self.runtime.as_ref().map(Runtime::enter);
            SpawnedTask::spawn(work)
        };
        joined(task).await
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // A plain drop would block, which panics on an async thread.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn describe(context: &Arc<Context>, request: &Request) -> Result<Description> {
    let Planned { state, plan, kind } = sql::plan(context, &request.sql, &request.settings).await?;
    let parameters = sql::parameter_types(&plan)?;
    if !matches!(kind, Kind::Query) {
        return Ok(Description { schema: None, parameters });
    }
    let is_unbound = request.parameters.is_empty() && !parameters.is_empty();
    let plan =
        if is_unbound { plan } else { sql::bind(plan, &sql::only_row(&request.parameters)?)? };
    // Coercion settles the types of UNION, CASE and the like. It needs every parameter's type, so
    // until they are bound the planner's word must do.
    let schema =
        match state.analyzer().execute_and_check(plan.clone(), state.config_options(), |_, _| ()) {
            Ok(analyzed) => analyzed.schema().clone(),
            Err(_) if is_unbound => plan.schema().clone(),
            Err(error) => return Err(error),
        };
    Ok(Description { schema: Some(schema.inner().clone()), parameters })
}

async fn execute(context: &Arc<Context>, request: &Request) -> Result<Outcome> {
    let planned = sql::plan(context, &request.sql, &request.settings).await?;
    Ok(match planned.kind {
        Kind::Set(settings) => Outcome::Set(settings),
        Kind::Query => {
            let plan = sql::bind(planned.plan, &sql::only_row(&request.parameters)?)?;
            Outcome::Rows(distributed::start(context, planned.state, plan).await?)
        }
        Kind::Optimize(request) => {
            Outcome::Changed(copies::optimize(context, &request, &Progress::default()).await?.rows)
        }
        Kind::Write { .. } => Outcome::Changed(write::run(context, planned, request).await?),
    })
}

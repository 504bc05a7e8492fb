//! Statements that change the store. Each writes new objects, then commits once.
//!
//! DataFusion's own route for DELETE and UPDATE loses conditions on the way to the table, so
//! these are run from the unoptimised plan, as queries for the rows to change.

mod compact;
mod define;
mod files;
mod folders;
mod ingest;
mod rewrite;

use std::sync::Arc;

use datafusion::common::{
    DataFusionError, Result, ScalarValue, TableReference, plan_datafusion_err, plan_err,
};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};
use facstore_catalog::{CatalogError, Names, TableChange, TableName};
use facstore_store::StoreError;

pub(crate) use compact::compact;
pub use ingest::Ingest;
pub(crate) use ingest::ingest;

use crate::context::Context;
use crate::parquet_writer::columns_of;
use crate::planning::start;
use crate::sql::{self, CATALOG_NAME, Kind, Planned};
use crate::table::StoredTable;
use crate::{Request, external};
use files::Files;

/// How often a write starts over because another changed the objects that it had read.
const MAX_ATTEMPTS: usize = 50;
/// Rows of parameters that an INSERT plans as one VALUES list.
const ROWS_PER_PLAN: usize = 1000;

type Rows<'a> = Box<dyn Iterator<Item = Result<Vec<ScalarValue>>> + Send + 'a>;

/// Returns how many rows it changed. An INSERT commits all its rows of parameters together;
/// other statements run and commit once for each.
pub(crate) async fn run(
    context: &Arc<Context>,
    planned: Planned,
    request: &Request,
) -> Result<u64> {
    let is_insert =
        matches!(&planned.plan, LogicalPlan::Dml(DmlStatement { op: WriteOp::Insert(_), .. }));
    let mut first = Some(planned);
    let mut attempt = |only: Option<Vec<ScalarValue>>| {
        let (planned, context) = (first.take(), context.afresh());
        async move {
            let planned = match planned {
                Some(planned) => planned,
                None => sql::plan(&context, &request.sql, &request.settings).await?,
            };
            let rows: Rows = match only {
                Some(row) => Box::new([Ok(row)].into_iter()),
                None => Box::new(sql::parameter_rows(&request.parameters)),
            };
            once(&context, planned, rows).await
        }
    };
    if is_insert {
        return retrying(context, || attempt(None)).await;
    }
    let mut changed = 0;
    for row in sql::parameter_rows(&request.parameters) {
        let row = row?;
        changed += retrying(context, || attempt(Some(row.clone()))).await?;
    }
    Ok(changed)
}

/// A conflict commits nothing, so starting over from a new snapshot is safe.
async fn retrying<F: Future<Output = Result<u64>>>(
    context: &Context,
    mut attempt: impl FnMut() -> F,
) -> Result<u64> {
    let is_conflict =
        |error: &DataFusionError| matches!(catalog_error(error), Some(CatalogError::Conflict(_)));
    let mut outcome = attempt().await;
    if outcome.as_ref().is_err_and(is_conflict) {
        let _turn = context.shared.retrying.lock().await;
        for _ in 1..MAX_ATTEMPTS {
            outcome = attempt().await;
            if !outcome.as_ref().is_err_and(is_conflict) {
                break;
            }
        }
    }
    outcome
}

async fn once(
    context: &Arc<Context>,
    Planned { state, plan, kind }: Planned,
    mut rows: Rows<'_>,
) -> Result<u64> {
    let LogicalPlan::Dml(dml) = plan else {
        let plan = sql::bind(plan, &rows.next().transpose()?.unwrap_or_default())?;
        return define::run(
            context,
            &state,
            plan,
            matches!(kind, Kind::Write { if_not_exists: true }),
        )
        .await;
    };
    let target = source_as_provider(&dml.target)?;
    let Some(table) = target.downcast_ref::<StoredTable>() else {
        return plan_err!("{} is not a table that can be changed", dml.table_name);
    };
    if table.snapshot.location.is_some() {
        return Err(external(CatalogError::External(table.snapshot.name.to_string())));
    }
    let input = Arc::unwrap_or_clone(dml.input);
    match dml.op {
        WriteOp::Insert(op @ (InsertOp::Append | InsertOp::Overwrite)) => {
            insert(table, &state, input, rows, op).await
        }
        WriteOp::Truncate => clear(table).await,
        WriteOp::Delete if matches!(input, LogicalPlan::TableScan(_)) => clear(table).await,
        WriteOp::Delete | WriteOp::Update => {
            let input = sql::bind(input, &rows.next().transpose()?.unwrap_or_default())?;
            rewrite::change_rows(table, &state, input, dml.op == WriteOp::Update).await
        }
        other => plan_err!("{other} is not supported; use INSERT, UPDATE and DELETE"),
    }
}

async fn insert(
    table: &StoredTable,
    state: &SessionState,
    input: LogicalPlan,
    mut rows: Rows<'_>,
    op: InsertOp,
) -> Result<u64> {
    let snapshot = table.snapshot.clone();
    let mut files =
        Files::new(&table.context.shared.store, &snapshot.name, snapshot.schema.clone());
    loop {
        let some: Vec<_> = rows.by_ref().take(ROWS_PER_PLAN).collect::<Result<_>>()?;
        if some.is_empty() {
            break;
        }
        if let Some(plan) = sql::bind_values(&input, &some)? {
            files.write_all(start(state, &plan).await?).await?;
            continue;
        }
        for row in &some {
            files.write_all(start(state, &sql::bind(input.clone(), row)?).await?).await?;
        }
    }
    let (columns, written) = (columns_of(&snapshot.schema)?.0, files.rows());
    let change = match op {
        InsertOp::Overwrite => TableChange::Overwrite { snapshot, columns },
        _ => TableChange::Write { snapshot, columns, remove: Vec::new() },
    };
    files.commit(&change).await.map(|_| written)
}

async fn clear(table: &StoredTable) -> Result<u64> {
    let change = TableChange::Overwrite {
        snapshot: table.snapshot.clone(),
        columns: columns_of(&table.snapshot.schema)?.0,
    };
    Ok(table
        .context
        .shared
        .store
        .begin_writing()
        .commit(&change)
        .await
        .map_err(external)?
        .unwrap_or(0))
}

/// The name for a table or view, in a schema that exists.
fn resolve(names: &Names, reference: &TableReference, default_schema: &str) -> Result<TableName> {
    if reference.catalog().is_some_and(|catalog| catalog != CATALOG_NAME) {
        return plan_err!("the only catalog is {CATALOG_NAME}");
    }
    let name = names
        .resolve(reference.schema().unwrap_or(default_schema), reference.table())
        .map_err(external)?;
    let is_known = names.schemas().contains(name.schema());
    let missing = external(CatalogError::Missing(format!("schema {}", name.schema())));
    is_known.then_some(name).ok_or(missing)
}

fn catalog_error(error: &DataFusionError) -> Option<&CatalogError> {
    let DataFusionError::External(error) = error else { return None };
    if let StoreError::Catalog(error) = error.downcast_ref()? { Some(error) } else { None }
}

fn unsupported(what: &str, why: &str) -> DataFusionError {
    plan_datafusion_err!("facstore has no {what}: {why}")
}

//! CREATE and DROP.

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{CreateExternalTable, CreateMemoryTable, DdlStatement, LogicalPlan};
use facstore_catalog::{
    CatalogError, DEFAULT_SCHEMA, IfExists, Names, TableChange, TableName, ViewRecord, spelling,
};

use super::files::Files;
use super::{catalog_error, resolve, unsupported};
use crate::context::Context;
use crate::parquet_writer::{all_nullable, columns_of};
use crate::planning::start;
use crate::sql::CATALOG_NAME;
use crate::{cloud, external};

pub(super) async fn run(
    context: &Context,
    state: &SessionState,
    plan: LogicalPlan,
    view_if_not_exists: bool,
) -> Result<u64> {
    let LogicalPlan::Ddl(statement) = plan else {
        return plan_err!("the statement changed while it was being run");
    };
    let store = &context.shared.store;
    let (catalog, default_schema) =
        (store.catalog(), &state.config_options().catalog.default_schema);
    let names = catalog.names().await.map_err(external)?;
    let schema_named = |typed: &str| {
        let typed = typed
            .strip_prefix(CATALOG_NAME)
            .and_then(|rest| rest.strip_prefix('.'))
            .unwrap_or(typed);
        spelling(typed, names.schemas().into_iter()).to_owned()
    };
    let commit =
        async |change| store.begin_writing().commit(&change).await.map(drop).map_err(external);
    let (outcome, if_exists) = match statement {
        DdlStatement::CreateMemoryTable(create) => {
            return create_table(context, state, &names, create).await;
        }
        DdlStatement::CreateExternalTable(create) => {
            let name = resolve(&names, &create.name, default_schema)?;
            let if_exists = policy(create.if_not_exists, create.or_replace)?;
            if !is_wanted(&names, &name, if_exists)? {
                return Ok(0);
            }
            (commit(external_table(context, name, if_exists, &create).await?).await, false)
        }
        DdlStatement::CreateView(create) if create.temporary => return Err(no_temporaries()),
        DdlStatement::CreateView(create) => {
            // Finds mistakes of type now, and not when the view is first used.
            state.optimize(&create.input)?;
            let view = ViewRecord {
                sql: create.definition.unwrap_or_default(),
                default_schema: default_schema.clone(),
            };
            let name = resolve(&names, &create.name, default_schema)?;
            (
                catalog
                    .create_view(&name, &view, policy(view_if_not_exists, create.or_replace)?)
                    .await
                    .map_err(external),
                false,
            )
        }
        DdlStatement::CreateCatalogSchema(create) => {
            let name = schema_named(&create.schema_name);
            let is_new = !names.schemas().contains(name.as_str())
                && catalog.create_schema(&name).await.map_err(external)?;
            let taken = || external(CatalogError::Taken(format!("schema {name}")));
            ((is_new || create.if_not_exists).then_some(()).ok_or_else(taken), false)
        }
        DdlStatement::DropTable(drop) => (
            async { commit(TableChange::Drop(resolve(&names, &drop.name, default_schema)?)).await }
                .await,
            drop.if_exists,
        ),
        DdlStatement::DropView(drop) => {
            let dropping = async {
                catalog
                    .drop_view(&resolve(&names, &drop.name, default_schema)?)
                    .await
                    .map_err(external)
            };
            (dropping.await, drop.if_exists)
        }
        DdlStatement::DropCatalogSchema(drop) => {
            let name = schema_named(&drop.name.to_string());
            if name == DEFAULT_SCHEMA {
                return plan_err!("the schema {DEFAULT_SCHEMA} cannot be dropped");
            }
            (commit(TableChange::DropSchema { name, cascade: drop.cascade }).await, drop.if_exists)
        }
        other => {
            return plan_err!(
                "{} is not supported; schemas, tables and views can be created and dropped",
                other.name()
            );
        }
    };
    match outcome {
        Err(error)
            if if_exists && matches!(catalog_error(&error), Some(CatalogError::Missing(_))) =>
        {
            Ok(0)
        }
        outcome => outcome.map(|()| 0),
    }
}

async fn create_table(
    context: &Context,
    state: &SessionState,
    names: &Names,
    create: CreateMemoryTable,
) -> Result<u64> {
    if create.temporary {
        return Err(no_temporaries());
    }
    if !create.constraints.is_empty() {
        return Err(unsupported("keys or unique constraints", "it could not enforce them"));
    }
    if !create.column_defaults.is_empty() {
        return Err(unsupported("column defaults", "a column that is left out is NULL"));
    }
    let name = resolve(names, &create.name, &state.config_options().catalog.default_schema)?;
    let if_exists = policy(create.if_not_exists, create.or_replace)?;
    if !is_wanted(names, &name, if_exists)? {
        return Ok(0);
    }
    let batches = start(state, &create.input).await?;
    // Only a column that was declared NOT NULL is, whatever the planner can prove of a query.
    let is_declared = matches!(create.input.as_ref(), LogicalPlan::EmptyRelation(_));
    let schema = if is_declared {
        create.input.schema().inner().clone()
    } else {
        all_nullable(&batches.schema())
    };
    let (columns, stored) = columns_of(&schema)?;
    let mut files = Files::new(&context.shared.store, &name, stored);
    files.write_all(batches).await?;
    let written = files.rows();
    Ok(files
        .commit(&TableChange::Create { name, columns, if_exists, location: None })
        .await?
        .map_or(0, |_| written))
}

async fn external_table(
    context: &Context,
    name: TableName,
    if_exists: IfExists,
    create: &CreateExternalTable,
) -> Result<TableChange> {
    let is_plain = create.options.is_empty()
        && create.order_exprs.is_empty()
        && create.constraints.is_empty()
        && create.column_defaults.is_empty()
        && !(create.temporary || create.unbounded);
    let ([url], true, true) = (&create.locations[..], is_plain, create.file_type == "PARQUET")
    else {
        return plan_err!(
            "an external table is STORED AS PARQUET at one LOCATION, and takes nothing else but \
             columns and PARTITIONED BY; a store's options come from the admin"
        );
    };
    let given = Some(create.schema.inner()).filter(|given| !given.fields().is_empty());
    let declared =
        given.map(columns_of).transpose()?.map(|(_, declared)| declared.fields().clone());
    let partitioned_by = &create.table_partition_cols;
    let (url, columns) =
        cloud::describe(context, (&name, url), &declared.unwrap_or_default(), partitioned_by)
            .await?;
    Ok(TableChange::Create { name, columns, if_exists, location: Some(url) })
}

/// Says early what the commit would: that the table is in the way, or is to be left alone.
fn is_wanted(names: &Names, name: &TableName, if_exists: IfExists) -> Result<bool> {
    match if_exists {
        _ if !names.tables.contains(name) => Ok(true),
        IfExists::Fail => Err(external(CatalogError::Taken(format!("table {name}")))),
        other => Ok(other != IfExists::Ignore),
    }
}

fn policy(if_not_exists: bool, or_replace: bool) -> Result<IfExists> {
    match (if_not_exists, or_replace) {
        (true, true) => plan_err!("OR REPLACE and IF NOT EXISTS contradict each other"),
        (true, false) => Ok(IfExists::Ignore),
        (false, true) => Ok(IfExists::Replace),
        (false, false) => Ok(IfExists::Fail),
    }
}

pub(super) fn no_temporaries() -> datafusion::common::DataFusionError {
    unsupported("temporary tables or views", "it keeps nothing for a connection")
}

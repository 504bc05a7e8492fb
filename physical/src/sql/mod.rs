//! From SQL text to a logical plan over a snapshot of the tables that it names.

mod parameters;
mod parse;
mod spelling;
mod tables;

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::context::SQLOptions;
use datafusion::logical_expr::{LogicalPlan, Statement};

pub(crate) use parameters::{bind, parameter_types};
pub use parse::split_statements;
pub(crate) use tables::Tables;

use crate::engine::Shared;
use crate::query_log::Query;
use crate::settings::Settings;

/// The one catalog.
pub const CATALOG_NAME: &str = "facstore";

pub(crate) enum Planned {
    Query(Box<SessionState>, Box<LogicalPlan>),
    /// SET or RESET, and the settings that result.
    Set(Settings),
}

pub(crate) async fn plan(
    shared: &Arc<Shared>,
    query: &Arc<Query>,
    sql: &str,
    settings: &Settings,
) -> Result<Planned> {
    let mut state = settings.apply(&shared.base)?;
    let mut statement = parse::one_statement(sql, &state)?;
    let references = state.resolve_table_references(&statement)?;
    let mut tables = Tables::open(shared, query, &references, &state).await?;
    spelling::respell(&mut statement, &mut tables);
    state.register_catalog_list(tables.into_catalogs());

    let mut changed = settings.clone();
    match state.statement_to_plan(statement).await? {
        LogicalPlan::Statement(Statement::SetVariable(set)) => {
            drop(changed.0.insert(set.variable, set.value))
        }
        LogicalPlan::Statement(Statement::ResetVariable(reset)) => {
            drop(changed.0.remove(&reset.variable))
        }
        plan => {
            let only_reading = SQLOptions::new()
                .with_allow_ddl(false)
                .with_allow_dml(false)
                .with_allow_statements(false);
            if only_reading.verify_plan(&plan).is_err() {
                return plan_err!(
                    "facstore runs queries, EXPLAIN, SHOW, DESCRIBE and SET; add data with `facstore put`"
                );
            }
            return Ok(Planned::Query(Box::new(state), Box::new(plan)));
        }
    }
    changed.apply(&shared.base)?;
    Ok(Planned::Set(changed))
}

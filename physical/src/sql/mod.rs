//! From SQL text to a logical plan over a snapshot of the tables that it names.

mod optimize;
mod parameters;
mod parse;
mod spelling;
mod tables;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::catalog::view::ViewTable;
use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::context::SQLOptions;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement};
use datafusion::sql::parser::Statement as Parsed;
use datafusion::sql::sqlparser::ast;
use facstore_catalog::{TableName, ViewRecord};
use futures::future::{BoxFuture, FutureExt};

pub(crate) use parameters::{bind, bind_values, only_row, parameter_rows, parameter_types};
pub use parse::split_statements;
pub(crate) use tables::Tables;

use crate::context::Context;
use crate::settings::{SCHEMA, Settings};
use crate::{Optimize, copies, external};

/// The one catalog.
pub const CATALOG_NAME: &str = "facstore";
/// Views that one statement may use, through any number of other views.
const MAX_VIEWS: usize = 200;

pub(crate) struct Planned {
    pub(crate) state: Box<SessionState>,
    pub(crate) plan: LogicalPlan,
    pub(crate) kind: Kind,
}

pub(crate) enum Kind {
    Query,
    /// DataFusion's plan for CREATE VIEW leaves out IF NOT EXISTS.
    Write {
        if_not_exists: bool,
    },
    Optimize(Optimize),
    /// SET or RESET, and the settings that result.
    Set(Settings),
}

pub(crate) async fn plan(
    context: &Arc<Context>,
    sql: &str,
    settings: &Settings,
) -> Result<Planned> {
    let mut state = Box::new(settings.apply(&context.shared.base)?);
    let tokens = parse::tokens(sql)?;
    if let Some(request) = optimize::parse(&tokens, settings.schema())? {
        let (plan, kind) = match request.is_dry_run {
            true => {
                let cost = copies::optimize(context, &request, &Default::default()).await?;
                (optimize::as_row(&cost)?, Kind::Query)
            }
            false => {
                context.caller.require_write()?;
                (LogicalPlan::default(), Kind::Optimize(request))
            }
        };
        return Ok(Planned { state, plan, kind });
    }
    let mut statement = parse::one_statement(tokens, &state)?;
    show_by_full_name(&mut statement);
    let if_not_exists = create_view(&statement).is_some_and(|view| view.if_not_exists);
    let plan = to_plan(context, statement, &mut state).await?;
    let changed = |name: &str, value: Option<&String>| {
        let mut changed = settings.clone();
        changed.set(name, value.cloned());
        changed.apply(&context.shared.base).map(|_| Kind::Set(changed))
    };
    let kind = match &plan {
        LogicalPlan::Statement(Statement::SetVariable(set)) => {
            changed(&set.variable, Some(&set.value))?
        }
        LogicalPlan::Statement(Statement::ResetVariable(reset)) => changed(&reset.variable, None)?,
        LogicalPlan::Statement(_) => {
            return plan_err!("prepare statements through the driver, not with SQL");
        }
        LogicalPlan::Ddl(DdlStatement::CreateView(_))
            if !plan.get_parameter_names()?.is_empty() =>
        {
            return plan_err!("a view cannot have parameters");
        }
        LogicalPlan::Ddl(_) | LogicalPlan::Dml(_) => {
            context.caller.require_write()?;
            Kind::Write { if_not_exists }
        }
        _ => Kind::Query,
    };
    let only_reading =
        SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    let inner = if matches!(kind, Kind::Query) { vec![&plan] } else { plan.inputs() };
    if inner.into_iter().any(|part| only_reading.verify_plan(part).is_err()) {
        return plan_err!(
            "a write or a SET must be a statement of its own, and cannot be explained"
        );
    }
    Ok(Planned { state, plan, kind })
}

async fn to_plan(
    context: &Arc<Context>,
    mut statement: Parsed,
    state: &mut SessionState,
) -> Result<LogicalPlan> {
    let references = match create_view(&statement) {
        // Not the view's own name, or using a view would mean using it again.
        Some(view) => state.resolve_table_references(&Parsed::Statement(
            ast::Statement::Query(view.query.clone()).into(),
        ))?,
        None => state.resolve_table_references(&statement)?,
    };
    let mut tables = Tables::open(context, &references, state).await?;
    spelling::respell(&mut statement, &mut tables)?;
    state.register_catalog_list(tables.into_catalogs());
    state.statement_to_plan(statement).await
}

/// DataFusion knows none of the short names that SET takes.
fn show_by_full_name(statement: &mut Parsed) {
    if let Parsed::Statement(statement) = statement
        && let ast::Statement::ShowVariable { variable } = statement.as_mut()
        && let [name] = &variable[..]
        && Settings::full_name(&name.value.to_lowercase()) == SCHEMA
    {
        *variable = SCHEMA.split('.').map(ast::Ident::new).collect();
    }
}

fn create_view(statement: &Parsed) -> Option<&ast::CreateView> {
    let Parsed::Statement(statement) = statement else { return None };
    if let ast::Statement::CreateView(view) = statement.as_ref() { Some(view) } else { None }
}

/// A view is planned from its text each time, so it follows its tables.
fn expand_view<'a>(
    context: &'a Arc<Context>,
    name: &'a TableName,
    state: &'a SessionState,
) -> BoxFuture<'a, Result<Option<ViewTable>>> {
    async move {
        if context.views_expanded.fetch_add(1, Ordering::Relaxed) >= MAX_VIEWS {
            return plan_err!(
                "view {name} refers to itself, or the statement uses over {MAX_VIEWS} views"
            );
        }
        let view = context.shared.store.catalog().view(name).await.map_err(external)?;
        let Some(ViewRecord { sql, default_schema }) = view else { return Ok(None) };
        let mut state = Box::new(state.clone());
        state.config_mut().options_mut().set(SCHEMA, &default_schema)?;
        match to_plan(context, parse::one_statement(parse::tokens(&sql)?, &state)?, &mut state)
            .await?
        {
            LogicalPlan::Ddl(DdlStatement::CreateView(view)) => {
                Ok(Some(ViewTable::new(Arc::unwrap_or_clone(view.input), Some(sql))))
            }
            _ => plan_err!("the definition of view {name} is damaged"),
        }
    }
    .boxed()
}

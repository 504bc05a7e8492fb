//! Lets `select VendorID`, or `vendorid`, find a column that files spell with capitals.
//!
//! DataFusion lowers unquoted names and then matches exactly. So before planning, every name that
//! differs from a column only in case is replaced by the column's own spelling. All mentions change
//! alike, aliases too, so the planner's scoping rules still decide what each one means.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    AssignmentTarget, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName,
    ObjectNamePart, Query, Select, SelectItem, Statement as SqlStatement, TableAlias, TableFactor,
    TableWithJoins, VisitMut, VisitorMut,
};

use super::Tables;

pub(super) fn respell(
    statement: &mut Statement,
    tables: &mut Tables,
) -> datafusion::common::Result<()> {
    let statement = match statement {
        Statement::Explain(explain) => return respell(&mut explain.statement, tables),
        Statement::Statement(statement) => statement.as_mut(),
        _ => return Ok(()),
    };
    let mut names = Names::default();
    tables.rename_columns(|schema| names.learn(schema))?;
    // DataFusion does not even lower the columns that an UPDATE sets.
    let is_update = matches!(statement, SqlStatement::Update(_));
    if is_update
        || names.columns.has_capitals()
        || names.fields.has_capitals()
        || !names.renamed.is_empty()
    {
        names.visit(statement);
        names.rewriting = true;
        names.visit(statement);
    }
    Ok(())
}

/// The spellings in use, by their lower-case form.
#[derive(Default)]
struct Spellings(HashMap<String, BTreeSet<String>>);

impl Spellings {
    fn add(&mut self, name: &str) {
        self.0.entry(name.to_lowercase()).or_default().insert(name.into());
    }

    fn only(&self, name: &str) -> Option<&String> {
        self.0.get(&name.to_lowercase()).filter(|all| all.len() == 1)?.first()
    }

    fn has_capitals(&self) -> bool {
        self.0.iter().any(|(lower, all)| all.iter().any(|name| name != lower))
    }

    /// Among several spellings, only an exact one counts.
    fn fix(&self, ident: &mut Ident) {
        let exact = || self.0.get(&ident.value.to_lowercase())?.get(&ident.value);
        if let Some(name) =
            self.only(&ident.value).or_else(exact).filter(|_| ident.quote_style.is_none())
        {
            (ident.value, ident.quote_style) = (name.clone(), Some('"'));
        }
    }
}

#[derive(Default)]
struct Names {
    columns: Spellings,
    /// Of structs.
    fields: Spellings,
    /// Columns that go by another table's spelling in this statement.
    renamed: HashMap<String, String>,
    /// Schemas, tables and their aliases, in lower case.
    qualifiers: HashSet<String>,
    /// The first visit only collects.
    rewriting: bool,
}

impl Names {
    /// Returns the schema with the spellings of earlier tables, so that `ID` joins `id`.
    fn learn(&mut self, schema: &Schema) -> Arc<Schema> {
        let mut own = Spellings::default();
        schema.fields().iter().for_each(|field| own.add(field.name()));
        let respelled = schema.fields().iter().map(|field| {
            self.learn_nested(field.data_type());
            let earlier = own.only(field.name()).and(self.columns.only(field.name())).cloned();
            let name = earlier.unwrap_or_else(|| field.name().clone());
            if name != *field.name() {
                self.renamed.insert(field.name().clone(), name.clone());
            }
            self.columns.add(&name);
            field.as_ref().clone().with_name(name)
        });
        Arc::new(Schema::new(respelled.collect::<Vec<Field>>()))
    }

    fn learn_nested(&mut self, data_type: &DataType) {
        match data_type {
            DataType::Struct(fields) => fields.iter().for_each(|field| {
                self.fields.add(field.name());
                self.learn_nested(field.data_type());
            }),
            DataType::List(item) | DataType::FixedSizeList(item, _) | DataType::Map(item, _) => {
                self.learn_nested(item.data_type());
            }
            _ => {}
        }
    }

    fn visit(&mut self, statement: &mut SqlStatement) {
        let _ = statement.visit(self);
    }

    fn column(&mut self, ident: &mut Ident) {
        if !self.rewriting {
            return;
        }
        match self.renamed.get(&ident.value).filter(|_| self.columns.only(&ident.value).is_some()) {
            Some(name) => (ident.value, ident.quote_style) = (name.clone(), Some('"')),
            None => self.columns.fix(ident),
        }
    }

    /// A quoted alias brings a spelling of its own.
    fn alias(&mut self, ident: &mut Ident) {
        let is_column = self.columns.0.contains_key(&ident.value.to_lowercase());
        if ident.quote_style.is_none() {
            self.column(ident);
        } else if is_column && !self.rewriting {
            self.columns.add(&ident.value);
        }
    }

    /// `[schema.][table.]column[.field...]`
    fn path(&mut self, mut parts: Vec<&mut Ident>) {
        let is_qualifier =
            |part: &&&mut Ident| self.qualifiers.contains(&part.value.to_lowercase());
        let qualifiers =
            parts[..parts.len().saturating_sub(1)].iter().take_while(is_qualifier).count();
        if let Some((column, fields)) =
            parts[qualifiers..].split_first_mut().filter(|_| self.rewriting)
        {
            self.column(column);
            fields.iter_mut().for_each(|field| self.fields.fix(field));
        }
    }

    fn object_name(&mut self, name: &mut ObjectName) {
        let parts = name.0.iter_mut().filter_map(|part| match part {
            ObjectNamePart::Identifier(ident) => Some(ident),
            ObjectNamePart::Function(_) => None,
        });
        self.path(parts.collect());
    }

    fn table_alias(&mut self, alias: &mut TableAlias) {
        self.qualifiers.insert(alias.name.value.to_lowercase());
        alias.columns.iter_mut().for_each(|column| self.alias(&mut column.name));
    }

    fn joins(&mut self, from: &mut TableWithJoins) {
        use JoinOperator::*;
        for join in &mut from.joins {
            if let Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
            | FullOuter(on) | LeftSemi(on) | RightSemi(on) | LeftAnti(on) | RightAnti(on) =
                &mut join.join_operator
                && let JoinConstraint::Using(columns) = on
            {
                columns.iter_mut().for_each(|column| self.object_name(column));
            }
        }
    }
}

impl VisitorMut for Names {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &mut SqlStatement) -> ControlFlow<()> {
        match statement {
            SqlStatement::Insert(insert) => {
                insert.columns.iter_mut().for_each(|name| self.object_name(name))
            }
            SqlStatement::Update(update) => {
                for assignment in &mut update.assignments {
                    if let AssignmentTarget::ColumnName(name) = &mut assignment.target {
                        self.object_name(name);
                    }
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<()> {
        let parts = name
            .0
            .iter()
            .filter_map(ObjectNamePart::as_ident)
            .map(|part| part.value.to_lowercase());
        self.qualifiers.extend(
            parts.chain([super::CATALOG_NAME, facstore_catalog::DEFAULT_SCHEMA].map(String::from)),
        );
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        query
            .with
            .iter_mut()
            .flat_map(|with| &mut with.cte_tables)
            .for_each(|cte| self.table_alias(&mut cte.alias));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        use TableFactor::*;
        if let NestedJoin { table_with_joins, .. } = factor {
            self.joins(table_with_joins);
        }
        if let Table { alias, .. }
        | Derived { alias, .. }
        | UNNEST { alias, .. }
        | Function { alias, .. }
        | NestedJoin { alias, .. } = factor
        {
            alias.iter_mut().for_each(|alias| self.table_alias(alias));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        select.from.iter_mut().for_each(|from| self.joins(from));
        for item in &mut select.projection {
            let options = match item {
                SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
                    options
                }
                SelectItem::ExprWithAlias { alias, .. } => {
                    self.alias(alias);
                    continue;
                }
                _ => continue,
            };
            match &mut options.opt_exclude {
                Some(ExcludeSelectItem::Single(name)) => self.object_name(name),
                Some(ExcludeSelectItem::Multiple(names)) => {
                    names.iter_mut().for_each(|name| self.object_name(name))
                }
                None => {}
            }
            if let Some(except) = &mut options.opt_except {
                self.column(&mut except.first_element);
                except.additional_elements.iter_mut().for_each(|name| self.column(name));
            }
            let replaced = options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items);
            replaced.for_each(|item| self.column(&mut item.column_name));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        match expr {
            Expr::Identifier(ident) => self.column(ident),
            Expr::CompoundIdentifier(parts) => self.path(parts.iter_mut().collect()),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

//! The tables and views that one statement can see.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::view::ViewTable;
use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProviderList, SchemaProvider, Session,
    TableProvider,
};
use datafusion::common::{Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, TableType};
use datafusion::physical_plan::ExecutionPlan;
use facstore_catalog::{CatalogError, Names, TableName, spelling};
use futures::{StreamExt, TryStreamExt, stream};

use super::{CATALOG_NAME, expand_view};
use crate::context::Context;
use crate::external;
use crate::system::{self, SystemTable};
use crate::table::StoredTable;

const TABLES_AT_ONCE: usize = 16;

/// Those that the statement names are open, each table as one snapshot. The others can only be
/// listed and described, which is what `information_schema` needs.
#[derive(Debug)]
pub(crate) struct Tables {
    context: Arc<Context>,
    names: Names,
    open: BTreeMap<TableName, Arc<dyn TableProvider>>,
}

impl Tables {
    pub(crate) async fn open(
        context: &Arc<Context>,
        references: &[TableReference],
        state: &SessionState,
    ) -> Result<Self> {
        let default_schema = &state.config_options().catalog.default_schema;
        let in_system = |reference: &TableReference| {
            reference.schema().unwrap_or(default_schema) == system::SCHEMA_NAME
        };
        // `select 1` and the system tables keep working while the catalog is out of reach.
        let names = match &context.only {
            Some((table, _)) => Names::only(table.name.clone()),
            None if references.iter().all(in_system) => Names::default(),
            None => context.shared.store.catalog().names().await.map_err(external)?,
        };
        let resolve = |reference: &TableReference| {
            names.resolve(reference.schema().unwrap_or(default_schema), reference.table()).ok()
        };
        let (tables, others): (Vec<_>, Vec<_>) =
            references.iter().filter_map(resolve).partition(|name| names.tables.contains(name));
        // Side by side, since each is a round trip to the catalog.
        let opening = tables.iter().map(|name| StoredTable::open(context, name));
        let opened: Vec<_> = stream::iter(opening.collect::<Vec<_>>())
            .buffered(TABLES_AT_ONCE)
            .try_collect()
            .await?;
        let mut open = BTreeMap::<_, Arc<dyn TableProvider>>::new();
        for (name, table) in tables.into_iter().zip(opened) {
            open.extend(table.map(|table| (name, Arc::new(table) as _)));
        }
        for name in others.into_iter().filter(|name| names.views.contains(name)) {
            let view = expand_view(context, &name, state).await?;
            open.extend(view.map(|view| (name, Arc::new(view) as _)));
        }
        Ok(Self { context: context.clone(), names, open })
    }

    /// Gives each open table and view the column names that `rename` makes of its own.
    pub(super) fn rename_columns(
        &mut self,
        mut rename: impl FnMut(&SchemaRef) -> SchemaRef,
    ) -> Result<()> {
        for provider in self.open.values_mut() {
            let schema = rename(&provider.schema());
            if let Some(table) = provider.downcast_ref::<StoredTable>() {
                *provider = Arc::new(StoredTable { schema, ..table.clone() });
            } else if let Some(view) = provider
                .downcast_ref::<ViewTable>()
                .filter(|view| view.schema().fields() != schema.fields())
            {
                let plan = view.logical_plan();
                let columns = plan
                    .schema()
                    .columns()
                    .into_iter()
                    .zip(schema.fields())
                    .map(|(c, f)| Expr::Column(c).alias(f.name()));
                let renamed = LogicalPlanBuilder::from(plan.clone()).project(columns)?.build()?;
                *provider = Arc::new(ViewTable::new(renamed, view.definition().cloned()));
            }
        }
        Ok(())
    }

    pub(crate) fn into_catalogs(self) -> Arc<dyn CatalogProviderList> {
        let catalogs = MemoryCatalogProviderList::new();
        catalogs.register_catalog(CATALOG_NAME.into(), Arc::new(Schemas(Arc::new(self))));
        Arc::new(catalogs)
    }

    /// `None` also for a broken view or a folder of mismatched files. Using one is an error, but it
    /// must not hide every other table's columns.
    async fn describe(&self, name: &TableName) -> Result<Option<Arc<dyn TableProvider>>> {
        if self.names.views.contains(name) {
            let view = expand_view(&self.context.afresh(), name, &self.context.shared.base).await;
            return Ok(view.ok().flatten().map(|view| Arc::new(view) as _));
        }
        match self.context.shared.store.catalog().table_schema(name).await {
            Ok(schema) => Ok(schema.map(|schema| Arc::new(Described(schema)) as _)),
            Err(CatalogError::Inconsistent { .. }) => Ok(None),
            Err(error) => Err(external(error)),
        }
    }
}

#[derive(Debug)]
struct Schemas(Arc<Tables>);

impl CatalogProvider for Schemas {
    fn schema_names(&self) -> Vec<String> {
        self.0.names.schemas().into_iter().chain([system::SCHEMA_NAME]).map(String::from).collect()
    }

    fn schema(&self, typed: &str) -> Option<Arc<dyn SchemaProvider>> {
        let names = self.schema_names();
        let name = spelling(typed, names.iter().map(String::as_str));
        let known = names.iter().find(|known| *known == name)?;
        Some(Arc::new(Schema { tables: self.0.clone(), name: known.clone() }))
    }
}

#[derive(Debug)]
struct Schema {
    tables: Arc<Tables>,
    name: String,
}

#[async_trait]
impl SchemaProvider for Schema {
    fn table_names(&self) -> Vec<String> {
        if self.name == system::SCHEMA_NAME {
            return system::TABLES.map(|(name, _)| name.to_owned()).into();
        }
        let own = self.tables.names.relations().filter(|relation| relation.schema() == self.name);
        own.map(|relation| relation.name().into()).collect()
    }

    async fn table(&self, typed: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let Tables { context, names, open } = self.tables.as_ref();
        let Ok(name) = names.resolve(&self.name, typed) else {
            let found = system::TABLES
                .iter()
                .find(|(name, _)| self.name == system::SCHEMA_NAME && *name == typed);
            return Ok(found
                .map(|&(_, kind)| Arc::new(SystemTable { kind, context: context.clone() }) as _));
        };
        match open.get(&name) {
            Some(provider) => Ok(Some(provider.clone())),
            None if names.relations().any(|known| *known == name) => {
                self.tables.describe(&name).await
            }
            None => Ok(None),
        }
    }

    async fn table_type(&self, name: &str) -> Result<Option<TableType>> {
        let is_table = TableName::new(&self.name, name)
            .is_ok_and(|name| self.tables.names.tables.contains(&name));
        Ok(Some(if is_table { TableType::Base } else { TableType::View }))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().iter().any(|known| known == name)
    }
}

/// A table that the statement has no snapshot of. Scanning it is an error, not an empty result.
#[derive(Debug)]
struct Described(SchemaRef);

#[async_trait]
impl TableProvider for Described {
    fn schema(&self) -> SchemaRef {
        self.0.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Err(external(CatalogError::Unavailable(
            "a table changed while the query was being planned".into(),
        )))
    }
}

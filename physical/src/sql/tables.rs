//! The tables that one statement can see.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProviderList, SchemaProvider, TableProvider,
};
use datafusion::common::{Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableType;
use facstore_catalog::{CatalogError, DEFAULT_SCHEMA, TableName, spelling};

use super::CATALOG_NAME;
use crate::engine::Shared;
use crate::external;
use crate::query_log::Query;
use crate::system::{self, SystemTable};
use crate::table::StoredTable;

/// The tables that the statement names are open, each as one snapshot. The others can only be
/// listed and described, which is what `information_schema` needs.
#[derive(Debug)]
pub(crate) struct Tables {
    shared: Arc<Shared>,
    names: Vec<TableName>,
    pub(super) open: BTreeMap<TableName, StoredTable>,
}

impl Tables {
    pub(crate) async fn open(
        shared: &Arc<Shared>,
        query: &Arc<Query>,
        references: &[TableReference],
        state: &SessionState,
    ) -> Result<Self> {
        let default_schema = &state.config_options().catalog.default_schema;
        let in_system = |reference: &TableReference| {
            reference.schema().unwrap_or(default_schema) == system::SCHEMA_NAME
        };
        let mut tables = Self { shared: shared.clone(), names: Vec::new(), open: BTreeMap::new() };
        // `select 1` and the system tables keep working while the catalog is out of reach.
        if !references.iter().all(in_system) {
            tables.names = shared.store.catalog().table_names().await.map_err(external)?;
        }
        for reference in references {
            let typed =
                TableName::new(reference.schema().unwrap_or(default_schema), reference.table());
            let Some(name) = typed.ok().map(|typed| typed.respelled(&tables.names)) else {
                continue;
            };
            if tables.names.contains(&name)
                && !tables.open.contains_key(&name)
                && let Some((snapshot, pin)) =
                    shared.store.open_table(&name).await.map_err(external)?
            {
                let schema = snapshot.schema.clone();
                let table = StoredTable {
                    shared: shared.clone(),
                    query: query.clone(),
                    snapshot,
                    pin: Arc::new(pin),
                    schema,
                };
                tables.open.insert(name, table);
            }
        }
        Ok(tables)
    }

    pub(crate) fn into_catalogs(self) -> Arc<dyn CatalogProviderList> {
        let catalogs = MemoryCatalogProviderList::new();
        catalogs.register_catalog(CATALOG_NAME.into(), Arc::new(Schemas(Arc::new(self))));
        Arc::new(catalogs)
    }
}

#[derive(Debug)]
struct Schemas(Arc<Tables>);

impl CatalogProvider for Schemas {
    fn schema_names(&self) -> Vec<String> {
        let names =
            self.0.names.iter().map(TableName::schema).chain([DEFAULT_SCHEMA, system::SCHEMA_NAME]);
        names.collect::<BTreeSet<_>>().into_iter().map(String::from).collect()
    }

    fn schema(&self, typed: &str) -> Option<Arc<dyn SchemaProvider>> {
        let names = self.schema_names();
        let name = spelling(typed, names.iter().map(String::as_str));
        names
            .iter()
            .find(|known| *known == name)
            .map(|name| Arc::new(Schema { tables: self.0.clone(), name: name.clone() }) as _)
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
        self.tables
            .names
            .iter()
            .filter(|table| table.schema() == self.name)
            .map(|table| table.name().into())
            .collect()
    }

    async fn table(&self, typed: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let Tables { shared, names, open } = self.tables.as_ref();
        let Ok(name) = TableName::new(&self.name, typed).map(|name| name.respelled(names)) else {
            let found = system::TABLES
                .iter()
                .find(|(name, _)| self.name == system::SCHEMA_NAME && *name == typed);
            return Ok(
                found.map(|&(_, kind)| Arc::new(SystemTable { kind, shared: shared.clone() }) as _)
            );
        };
        if let Some(table) = open.get(&name) {
            return Ok(Some(Arc::new(table.clone())));
        }
        match shared.store.catalog().table_schema(&name).await {
            Ok(schema) => Ok(schema
                .filter(|_| names.contains(&name))
                .map(|schema| Arc::new(Described(schema)) as _)),
            // One folder of mismatched files must not hide every other table's columns.
            Err(CatalogError::Inconsistent { .. }) => Ok(None),
            Err(error) => Err(external(error)),
        }
    }

    async fn table_type(&self, _: &str) -> Result<Option<TableType>> {
        Ok(Some(if self.name == system::SCHEMA_NAME { TableType::View } else { TableType::Base }))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().iter().any(|known| known == name)
    }
}

/// A table that the statement has no snapshot of. Scanning it is an error, not an empty result.
#[derive(Debug)]
struct Described(arrow::datatypes::SchemaRef);

#[async_trait]
impl TableProvider for Described {
    fn schema(&self) -> arrow::datatypes::SchemaRef {
        self.0.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn datafusion::catalog::Session,
        _: Option<&Vec<usize>>,
        _: &[datafusion::logical_expr::Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn datafusion::physical_plan::ExecutionPlan>> {
        Err(external(CatalogError::Unavailable(
            "a table changed while the query was being planned".into(),
        )))
    }
}

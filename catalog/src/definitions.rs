//! Schemas, views, and the names of everything.

use std::collections::BTreeSet;

use crate::records::{
    self, OBJECTS, Record, SCHEMAS, TABLES, VIEWS, ViewRecord, table_key, view_key,
};
use crate::{
    Attempts, Catalog, CatalogError, DEFAULT_SCHEMA, Entry, Result, Span, TableName, Txn, Value,
    spelling,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IfExists {
    Fail,
    Ignore,
    Replace,
    Append,
}

/// What exists, as of one moment.
#[derive(Clone, Debug, Default)]
pub struct Names {
    pub tables: Vec<TableName>,
    pub views: Vec<TableName>,
    /// Those that were created. Others exist for as long as they hold something.
    created_schemas: Vec<String>,
}

impl Names {
    pub fn only(table: TableName) -> Self {
        Self { tables: vec![table], ..Self::default() }
    }

    pub fn relations(&self) -> impl Iterator<Item = &TableName> {
        self.tables.iter().chain(&self.views)
    }

    pub fn schemas(&self) -> BTreeSet<&str> {
        let created = self.created_schemas.iter().map(String::as_str);
        self.relations().map(TableName::schema).chain(created).chain([DEFAULT_SCHEMA]).collect()
    }

    /// The name in the letter case of the schema and relation that exist, where only one fits.
    pub fn resolve(&self, schema: &str, name: &str) -> Result<TableName> {
        let schema = spelling(schema, self.schemas().into_iter());
        let in_schema = self.relations().filter(|relation| relation.schema() == schema);
        TableName::new(schema, spelling(name, in_schema.map(TableName::name)))
    }
}

pub(crate) fn name_in(entry: &Entry) -> Option<TableName> {
    let (schema, name) = entry.key.split_once('/')?.1.split_once('/')?;
    TableName::new(schema, name).ok()
}

impl Catalog {
    pub async fn names(&self) -> Result<Names> {
        let [tables, views, schemas] = self
            .read_complete([TABLES, VIEWS, SCHEMAS].map(|p| Span::prefix(p).keys_only()))
            .await?;
        Ok(Names {
            tables: tables.iter().filter_map(name_in).collect(),
            views: views.iter().filter_map(name_in).collect(),
            created_schemas: schemas
                .iter()
                .map(|entry| entry.key[SCHEMAS.len()..].to_owned())
                .collect(),
        })
    }

    /// False if it had been created before.
    pub async fn create_schema(&self, name: &str) -> Result<bool> {
        TableName::new(name, name)?;
        let key = format!("{SCHEMAS}{name}");
        self.kv.commit(Txn::default().expect(&key, 0).write(key, ().durable())).await
    }

    /// Whether the schema was created, and whether any table, view or object lies in it.
    pub async fn schema_state(&self, name: &str) -> Result<(bool, bool)> {
        let inside = |kind| Span::prefix(&format!("{kind}{name}/")).limit(1).keys_only();
        let created = Span::key(&format!("{SCHEMAS}{name}"));
        let [created, inside @ ..] =
            self.read_complete([created, inside(TABLES), inside(VIEWS), inside(OBJECTS)]).await?;
        let is_created = name == DEFAULT_SCHEMA || !created.is_empty();
        Ok((is_created, inside.iter().any(|found| !found.is_empty())))
    }

    pub async fn view(&self, name: &TableName) -> Result<Option<ViewRecord>> {
        Ok(self.get(&view_key(name)).await?.map(|found| found.record))
    }

    pub async fn create_view(
        &self,
        name: &TableName,
        view: &ViewRecord,
        if_exists: IfExists,
    ) -> Result<()> {
        self.set_view(name, |exists| match (exists, if_exists) {
            (true, IfExists::Ignore) => Ok(None),
            (true, IfExists::Fail | IfExists::Append) => {
                Err(CatalogError::Taken(format!("view {name}")))
            }
            _ => Ok(Some(view.durable())),
        })
        .await
    }

    pub async fn drop_view(&self, name: &TableName) -> Result<()> {
        let missing = || CatalogError::Missing(format!("view {name}"));
        self.set_view(name, |exists| exists.then_some(Some(Value::Deleted)).ok_or_else(missing))
            .await
    }

    async fn set_view(
        &self,
        name: &TableName,
        decide: impl Fn(bool) -> Result<Option<Value>>,
    ) -> Result<()> {
        let (view_at, table_at) = (view_key(name), table_key(name));
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let [view, table] = self
                .read_complete([&view_at, &table_at].map(|key| Span::key(key).keys_only()))
                .await?;
            if !table.is_empty() {
                return Err(CatalogError::Invalid(format!("{name} is a table, not a view")));
            }
            let Some(value) = decide(!view.is_empty())? else { return Ok(()) };
            let txn = Txn::default()
                .expect(&view_at, records::revision(&view))
                .expect(&table_at, 0)
                .write(&view_at, value);
            if self.commit_small(txn).await? {
                return Ok(());
            }
        }
    }
}

//! Bulk loading, and tables as plain Flight sees them: a path to list, read or put to.

use arrow::datatypes::Schema;
use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use arrow_flight::{FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, Ticket};
use datafusion::error::DataFusionError;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use facstore_catalog::IfExists;
use facstore_physical::{CATALOG_NAME, Ingest};
use futures::TryStreamExt;

use crate::auth::Role;
use crate::session::Session;
use crate::status::{self, invalid};
use crate::{Replies, Result, Server, results, wire_types};

/// A schema and a table.
pub(crate) struct TablePath(String, String);

impl TablePath {
    /// From `[TABLE]`, `[SCHEMA.TABLE]` or `[SCHEMA, TABLE]`.
    pub(crate) fn new(path: &[String], session: &Session) -> Result<Self> {
        let (schema, table) = match path {
            [name] => name.split_once('.').unwrap_or((session.settings().schema(), name)),
            [schema, table] => (schema.as_str(), table.as_str()),
            _ => return Err(invalid("a path is a table's name, or its schema and name")),
        };
        Ok(Self(schema.into(), table.into()))
    }

    pub(crate) fn select_all(&self) -> String {
        let [schema, table] = [&self.0, &self.1].map(|name| name.replace('"', "\"\""));
        format!("select * from \"{schema}\".\"{table}\"")
    }
}

impl Server {
    pub(crate) async fn ingest(
        &self,
        command: CommandStatementIngest,
        messages: Replies<FlightData>,
        session: &Session,
    ) -> Result<u64> {
        if command.temporary || command.transaction_id.is_some_and(|id| !id.is_empty()) {
            return Err(invalid(
                "facstore has no temporary tables and no multi-statement transactions",
            ));
        }
        if command.catalog.is_some_and(|catalog| !catalog.is_empty() && catalog != CATALOG_NAME) {
            return Err(invalid(format!("the only catalog is {CATALOG_NAME}")));
        }
        let options = command.table_definition_options.unwrap_or_default();
        let if_exists = match options.if_exists() {
            TableExistsOption::Fail | TableExistsOption::Unspecified => IfExists::Fail,
            TableExistsOption::Append => IfExists::Append,
            TableExistsOption::Replace => IfExists::Replace,
        };
        let schema = command
            .schema
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| session.settings().schema().into());
        let create = options.if_not_exist() == TableNotExistOption::Create;
        self.load(TablePath(schema, command.table), create, if_exists, messages, session).await
    }

    pub(crate) async fn load(
        &self,
        TablePath(schema, table): TablePath,
        create_if_missing: bool,
        if_exists: IfExists,
        messages: Replies<FlightData>,
        session: &Session,
    ) -> Result<u64> {
        session.require(Role::Writer)?;
        let (columns, batches) = results::decode(messages).await?;
        let batches = Box::pin(RecordBatchStreamAdapter::new(
            columns,
            batches.map_err(|e| DataFusionError::External(e.into())),
        ));
        let ingest = Ingest { schema, table, create_if_missing, if_exists, batches };
        self.engine.ingest(&session.caller(), ingest).await.map_err(status::engine)
    }

    /// Each ticket is plain SQL, so it does not expire.
    pub(crate) async fn flights(&self, session: &Session) -> Result<Vec<FlightInfo>> {
        let (_, tables) = self.engine.list(|_, _| true, true).await.map_err(status::engine)?;
        let describe = |table: facstore_physical::TableInfo| {
            let schema = wire_types::for_result(
                table.schema.as_deref().unwrap_or(&Schema::empty()),
                session.driver,
            );
            let path = TablePath(table.schema_name, table.name);
            let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(path.select_all()));
            let info = FlightInfo::new().try_with_schema(&schema).map_err(status::arrow)?;
            Ok(info
                .with_endpoint(endpoint)
                .with_descriptor(FlightDescriptor::new_path(vec![path.0, path.1])))
        };
        tables.into_iter().map(describe).collect()
    }
}

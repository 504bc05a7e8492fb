//! The commands with which tools browse the catalog.

use std::sync::Arc;

use arrow::array::{RecordBatch, Scalar, StringArray};
use arrow::compute::kernels::comparison::like;
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::sql::{Command, CommandGetTables};
use datafusion::logical_expr::TableType;
use facstore_physical::CATALOG_NAME;

use crate::status::unsupported;
use crate::status::{self, internal};
use crate::wire_types::Driver;
use crate::{Result, Server, sql_info, wire_types};

const TABLE: &str = "TABLE";
const VIEW: &str = "VIEW";
const SYSTEM_TABLE: &str = "SYSTEM TABLE";

impl Server {
    /// The answer to a metadata command. Without a `reader`, only its schema matters.
    pub(crate) async fn metadata(
        &self,
        command: Command,
        reader: Option<Driver>,
    ) -> Result<RecordBatch> {
        let built = match command {
            Command::CommandGetCatalogs(command) => {
                let mut builder = command.into_builder();
                builder.append(CATALOG_NAME);
                builder.build()
            }
            Command::CommandGetDbSchemas(command) => {
                let mut builder = command.into_builder();
                if reader.is_some() {
                    let (schemas, _) =
                        self.engine.list(|_, _| false, false).await.map_err(status::engine)?;
                    schemas.iter().for_each(|schema| builder.append(CATALOG_NAME, schema));
                }
                builder.build()
            }
            Command::CommandGetTables(command) => return self.tables(command, reader).await,
            Command::CommandGetTableTypes(command) => {
                let mut builder = command.into_builder();
                [SYSTEM_TABLE, TABLE, VIEW].into_iter().for_each(|kind| builder.append(kind));
                builder.build()
            }
            Command::CommandGetSqlInfo(command) => {
                command.into_builder(&sql_info::SQL_INFO).build()
            }
            Command::CommandGetXdbcTypeInfo(command) => {
                command.into_builder(&sql_info::TYPE_INFO).build()
            }
            // Tables have no keys. Tools ask all the same, and take an error for a broken server.
            Command::CommandGetPrimaryKeys(_) => Ok(no_keys(&PRIMARY_KEYS)),
            Command::CommandGetImportedKeys(_)
            | Command::CommandGetExportedKeys(_)
            | Command::CommandGetCrossReference(_) => Ok(no_keys(&FOREIGN_KEYS)),
            other => return Err(unsupported(other.type_url())),
        };
        built.map_err(internal)
    }

    async fn tables(
        &self,
        command: CommandGetTables,
        reader: Option<Driver>,
    ) -> Result<RecordBatch> {
        let mut builder = command.clone().into_builder();
        let wanted = move |schema: &str, name: &str| {
            fits(schema, &command.db_schema_filter_pattern)
                && fits(name, &command.table_name_filter_pattern)
        };
        let listed = if reader.is_some() {
            self.engine.list(wanted, command.include_schema).await
        } else {
            Ok(Default::default())
        };
        for table in listed.map_err(status::engine)?.1 {
            let kind = match table.table_type {
                _ if table.schema_name == "system" => SYSTEM_TABLE,
                TableType::View => VIEW,
                _ => TABLE,
            };
            let columns = table
                .schema
                .iter()
                .flat_map(|schema| schema.fields())
                .map(|field| wire_types::column(field, reader.unwrap_or(Driver::Other)));
            let schema = Schema::new(columns.collect::<Vec<_>>());
            builder
                .append(CATALOG_NAME, &table.schema_name, &table.name, kind, &schema)
                .map_err(internal)?;
        }
        builder.build().map_err(internal)
    }
}

/// Saves looking up the columns of tables that the builder would filter out.
fn fits(name: &str, pattern: &Option<String>) -> bool {
    let text = |text: &str| Scalar::new(StringArray::from(vec![text]));
    pattern
        .as_ref()
        .is_none_or(|pattern| like(&text(name), &text(pattern)).is_ok_and(|found| found.value(0)))
}

/// Name, type and nullability, as the Flight SQL specification lists them.
type KeyColumn = (&'static str, DataType, bool);

const PRIMARY_KEYS: [KeyColumn; 6] = [
    ("catalog_name", DataType::Utf8, true),
    ("db_schema_name", DataType::Utf8, true),
    ("table_name", DataType::Utf8, false),
    ("column_name", DataType::Utf8, false),
    ("key_name", DataType::Utf8, true),
    ("key_sequence", DataType::Int32, false),
];

const FOREIGN_KEYS: [KeyColumn; 13] = [
    ("pk_catalog_name", DataType::Utf8, true),
    ("pk_db_schema_name", DataType::Utf8, true),
    ("pk_table_name", DataType::Utf8, false),
    ("pk_column_name", DataType::Utf8, false),
    ("fk_catalog_name", DataType::Utf8, true),
    ("fk_db_schema_name", DataType::Utf8, true),
    ("fk_table_name", DataType::Utf8, false),
    ("fk_column_name", DataType::Utf8, false),
    ("key_sequence", DataType::Int32, false),
    ("fk_key_name", DataType::Utf8, true),
    ("pk_key_name", DataType::Utf8, true),
    ("update_rule", DataType::UInt8, false),
    ("delete_rule", DataType::UInt8, false),
];

fn no_keys(columns: &[KeyColumn]) -> RecordBatch {
    let fields = columns
        .iter()
        .map(|(name, data_type, nullable)| Field::new(*name, data_type.clone(), *nullable));
    RecordBatch::new_empty(Arc::new(Schema::new(fields.collect::<Vec<_>>())))
}

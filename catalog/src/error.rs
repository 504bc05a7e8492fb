use facstore_codec::FormatError;
use facstore_codec::table_schema::SchemaConflict;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    /// A later attempt may succeed. A write that ends so may or may not have happened.
    #[error("unavailable, try again: cannot use the catalog: {0}")]
    Unavailable(String),
    #[error("the catalog was lost; run `facstore recover` to rebuild it from the nodes")]
    NeedsRecovery,
    #[error("the catalog now describes another store, so it is not being used")]
    Foreign,
    #[error("no object has the key {0:?}")]
    NotFound(String),
    #[error("the key {0:?} exists; use --replace to overwrite it")]
    Exists(String),
    #[error("the object {0:?} is not the version that was expected")]
    Changed(String),
    #[error("{0} already exists")]
    Taken(String),
    #[error("{0} does not exist")]
    Missing(String),
    #[error("table {0} kept changing under the statement; try again")]
    Conflict(String),
    #[error("{0} is an external table, which can only be read")]
    External(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{key:?} does not fit table {table}: {conflict}")]
    DoesNotFit { key: String, table: String, conflict: Box<SchemaConflict> },
    #[error("the files of table {table} do not fit together: {conflict}{}", naming(.key))]
    Inconsistent { table: String, key: Option<String>, conflict: Box<SchemaConflict> },
    #[error("the upload was given up while its node was out of reach; nothing was stored")]
    Abandoned,
    #[error(transparent)]
    Format(#[from] FormatError),
}

fn naming(key: &Option<String>) -> String {
    key.as_ref().map(|key| format!(", {key:?}")).unwrap_or_default()
}

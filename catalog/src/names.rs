//! Object keys and table names.

use std::fmt;

use facstore_codec::folders;

use crate::{CatalogError, Result};

pub const DEFAULT_SCHEMA: &str = "public";
const RESERVED_SCHEMAS: [&str; 2] = ["system", "information_schema"];
/// A schema, a slash and the longest key that S3 has.
const MAX_KEY_BYTES: usize = MAX_NAME_BYTES + 1 + 1024;
const MAX_NAME_BYTES: usize = 255;

/// A key is any text. It never becomes a path.
pub fn check_key(key: &str) -> Result<()> {
    if key.is_empty() || key.len() > MAX_KEY_BYTES {
        let len = key.len();
        return Err(CatalogError::Invalid(format!(
            "a key has 1 to {MAX_KEY_BYTES} bytes, not {len}"
        )));
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableName {
    schema: String,
    name: String,
}

impl TableName {
    pub fn new(schema: &str, name: &str) -> Result<Self> {
        for part in [schema, name] {
            if part.is_empty() || part.len() > MAX_NAME_BYTES || part.contains('/') {
                return Err(CatalogError::Invalid(format!(
                    "{part:?} cannot name a schema or table: use 1 to {MAX_NAME_BYTES} bytes and no /"
                )));
            }
        }
        if RESERVED_SCHEMAS.iter().any(|reserved| reserved.eq_ignore_ascii_case(schema)) {
            return Err(CatalogError::Invalid(format!("the schema {schema:?} is read-only")));
        }
        Ok(Self { schema: schema.into(), name: name.into() })
    }

    /// Parses `[SCHEMA.]NAME`.
    pub fn parse(text: &str) -> Result<Self> {
        let (schema, name) = text.split_once('.').unwrap_or((DEFAULT_SCHEMA, text));
        Self::new(schema, name)
    }

    /// The table that a Parquet object with this key belongs to.
    pub fn of_key(key: &str) -> Option<Self> {
        let (schema, rest) = key.split_once('/')?;
        let (name, path) = rest.split_once('/')?;
        Self::new(schema, name).ok().filter(|_| !path.is_empty() && !folders::is_hidden(path))
    }

    /// The part of a key below its table.
    pub fn path_in(key: &str) -> &str {
        key.splitn(3, '/').nth(2).unwrap_or_default()
    }

    pub fn schema(&self) -> &str {
        &self.schema
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the keys of the table's objects start with.
    pub fn prefix(&self) -> String {
        format!("{}/{}/", self.schema, self.name)
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}

/// The one existing name that differs from `typed` at most in case, or else `typed`.
pub fn spelling<'a>(typed: &'a str, existing: impl Iterator<Item = &'a str>) -> &'a str {
    let folded = typed.to_lowercase();
    let mut alike = existing.filter(|name| name.to_lowercase() == folded);
    alike.next().filter(|first| alike.all(|other| other == *first)).unwrap_or(typed)
}

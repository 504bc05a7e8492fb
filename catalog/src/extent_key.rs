//! The keys of the objects that hold the copies of optimized tables.

use std::fmt;

use crate::TableName;

pub(crate) const EXTENTS: &str = "system/copies/";

#[derive(Clone, Debug)]
pub struct ExtentKey {
    pub table: TableName,
    pub super_extent: String,
    pub dimension: u32,
    pub partition: u32,
}

impl ExtentKey {
    pub(crate) fn is_reserved(key: &str) -> bool {
        key.starts_with(EXTENTS)
    }

    pub fn parse(key: &str) -> Option<Self> {
        let parts: Vec<&str> = key.strip_prefix(EXTENTS)?.split('/').collect();
        let [schema, name, super_extent, dimension, partition] = parts[..] else { return None };
        Some(Self {
            table: TableName::new(schema, name).ok()?,
            super_extent: super_extent.into(),
            dimension: dimension.parse().ok()?,
            partition: partition.parse().ok()?,
        })
    }
}

impl fmt::Display for ExtentKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { table, super_extent, dimension, partition } = self;
        write!(f, "{EXTENTS}{}{super_extent}/{dimension}/{partition}", table.prefix())
    }
}

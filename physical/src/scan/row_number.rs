//! The column that numbers the rows of a scan.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

/// The column that numbers a snapshot's rows from 0, for the statements that change them.
pub(crate) const ROW_NUMBER: &str = "facstore row number";

pub(crate) fn with_row_number(schema: &Schema) -> SchemaRef {
    let number = Arc::new(Field::new(ROW_NUMBER, DataType::UInt64, false));
    Arc::new(Schema::new(schema.fields().iter().cloned().chain([number]).collect::<Vec<_>>()))
}

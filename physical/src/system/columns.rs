//! Rows of the store's own types as a batch.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};

/// Builds a table column by column, so that names, types and values are given in one place.
pub(super) struct Columns<'a, T> {
    rows: &'a [T],
    columns: Vec<(&'static str, ArrayRef, bool)>,
}

impl<'a, T> Columns<'a, T> {
    pub(super) fn of(rows: &'a [T]) -> Self {
        Self { rows, columns: Vec::new() }
    }

    fn add(mut self, name: &'static str, values: impl arrow::array::Array + 'static) -> Self {
        self.columns.push((name, Arc::new(values), true));
        self
    }

    /// Signed, because JDBC has no unsigned types.
    pub(super) fn number(self, name: &'static str, value: impl Fn(&T) -> Option<u64>) -> Self {
        let values = Int64Array::from_iter(
            self.rows.iter().map(|row| value(row).map(|number| number as i64)),
        );
        self.add(name, values)
    }

    pub(super) fn text<S: AsRef<str>>(
        self,
        name: &'static str,
        value: impl Fn(&T) -> Option<S>,
    ) -> Self {
        let values = StringArray::from_iter(self.rows.iter().map(value));
        self.add(name, values)
    }

    pub(super) fn flag(self, name: &'static str, value: impl Fn(&T) -> bool) -> Self {
        let values = BooleanArray::from_iter(self.rows.iter().map(|row| Some(value(row))));
        self.add(name, values)
    }

    pub(super) fn real(self, name: &'static str, value: impl Fn(&T) -> Option<f64>) -> Self {
        let values = Float64Array::from_iter(self.rows.iter().map(value));
        self.add(name, values)
    }

    /// In UTC and without a zone, because JDBC 18.3 has no `getObject` for a time with one.
    pub(super) fn time(self, name: &'static str, micros: impl Fn(&T) -> u64) -> Self {
        let values = TimestampMicrosecondArray::from_iter_values(
            self.rows.iter().map(|row| micros(row) as i64),
        );
        self.add(name, values)
    }

    pub(super) fn finish(self) -> RecordBatch {
        RecordBatch::try_from_iter_with_nullable(self.columns).expect("columns of one length")
    }
}

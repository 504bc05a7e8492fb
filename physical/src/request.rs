//! A statement as its caller gives it.

use arrow::array::RecordBatch;

use crate::{Caller, Settings};

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub sql: String,
    /// A column for each parameter. A query takes one row, and a write any number.
    pub parameters: Vec<RecordBatch>,
    pub settings: Settings,
    pub caller: Caller,
    /// What `Engine::cancel` will know it by.
    pub ticket: Option<u64>,
    /// Notes what becomes of each chunk, for `Engine::take_traces`.
    pub is_traced: bool,
}

//! The bounds on statements, and what a statement is told when it meets one.

use std::path::PathBuf;
use std::time::Duration;

use datafusion::common::DataFusionError;

pub const MAX_SQL_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Limits {
    /// For all running queries together. Sorts and groupings spill past it; others fail.
    pub memory_bytes: usize,
    /// For decoded chunks, beside `memory_bytes`.
    pub cache_bytes: u64,
    pub spill_dir: PathBuf,
    /// From a statement's start until its last row has been taken.
    pub timeout: Duration,
    pub concurrent_statements: usize,
}

/// Why a statement that may well be valid was not run, or not to its end.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("user {0:?} may only read")]
    ReadOnly(String),
    #[error("the server is running its limit of {0} statements; try again")]
    Busy(usize),
    #[error("the statement ran past the timeout of {0:?}")]
    TimedOut(Duration),
    #[error("the statement was cancelled")]
    Cancelled,
}

impl From<Refusal> for DataFusionError {
    fn from(refusal: Refusal) -> Self {
        Self::External(Box::new(refusal))
    }
}

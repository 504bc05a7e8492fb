//! SQL over the store: tables, the scan that sends work to the chunks, and the tasks that nodes
//! run for it.
//!
//! This is the only crate that plans or runs a query. It knows nothing of Flight, of how a caller
//! logged in, or of how a request reaches a node.

mod aggregate;
mod backlog;
mod caller;
mod chunk_cache;
mod cloud;
mod column;
mod context;
mod copies;
mod counters;
mod distributed;
mod engine;
mod file;
mod filter;
mod formula;
#[doc(hidden)]
pub mod fuzzing;
mod hashing;
mod history;
mod limits;
mod lineage;
mod load;
mod options;
mod parquet_writer;
mod peers;
mod planning;
mod prune;
mod query_log;
mod request;
mod rules;
mod running;
mod scan;
mod select;
mod settings;
mod slices;
mod spill_share;
mod sql;
mod suggest;
mod system;
mod table;
mod task;
mod top;
mod write;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

pub use caller::Caller;
pub use copies::{Aim, Optimize, Optimized, Wanted};
pub use counters::{Fate, RowGroupTrace, ScanTrace};
pub use engine::{Description, Engine, Outcome, TableInfo};
pub use limits::{Limits, MAX_SQL_BYTES, Refusal};
pub use query_log::QueryInfo;
pub use request::Request;
pub use select::Selection;
pub use settings::Settings;
pub use sql::{CATALOG_NAME, split_statements};
pub use suggest::Suggestion;
pub use write::Ingest;

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;

/// A storage error, in the form that survives the trip up through a plan.
fn external(error: impl Into<facstore_store::StoreError>) -> DataFusionError {
    DataFusionError::External(Box::new(error.into()))
}

/// An error for what a peer has sent.
fn malformed(cause: impl std::fmt::Display) -> DataFusionError {
    datafusion::common::exec_datafusion_err!("malformed task or answer: {cause}")
}

/// A task's result, with a panic as an error.
async fn joined<T: 'static>(task: SpawnedTask<Result<T>>) -> Result<T> {
    task.await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

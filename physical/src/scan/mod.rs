//! The scan: prune, filter on the nodes, merge their bitmaps, then project or fetch each chunk.

pub(crate) mod cost;
mod counters;
mod exec;
mod file;
mod footers;
mod row_group;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use facstore_store::{Pin, Store};

pub(crate) use counters::{Counter, Counters};
pub(crate) use exec::ScanExec;
pub(crate) use file::{File, FileColumn};
pub(crate) use footers::{Footers, PageIndex};

use crate::column::ColumnId;
use crate::filter::Filter;
use crate::prune::Pruner;
use crate::settings::Pushdown;

/// What all the row groups of one scan share.
#[derive(Debug)]
pub(crate) struct Scan {
    pub(crate) store: Arc<Store>,
    pub(crate) footers: Arc<Footers>,
    /// Keeps the snapshot's blocks in place.
    pub(crate) _pin: Arc<Pin>,
    pub(crate) projection: Vec<ColumnId>,
    /// The projected column, if any, that is to hold each row's position in the scanned files.
    pub(crate) row_number: Option<ColumnId>,
    pub(crate) table_schema: SchemaRef,
    pub(crate) output_schema: SchemaRef,
    pub(crate) filter: Option<(Filter, Pruner)>,
    pub(crate) limit: Option<usize>,
    pub(crate) pushdown: Pushdown,
    pub(crate) counters: Arc<Counters>,
}

//! The scan: prune, filter on the nodes, merge their bitmaps, then project or fetch each chunk.
//! Or aggregate each row group where most of it lies.

mod estimate;
mod exec;
mod hints;
mod output;
mod pace;
mod prefetch;
mod reader;
mod row_group;
mod row_number;
mod sites;
mod substitute;
mod trace;

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use facstore_catalog::ObjectRecord;
use facstore_store::{Object, Pin, Reading};
use tokio::sync::OnceCell;

pub(crate) use exec::{RowGroup, ScanExec};
pub(crate) use hints::{KeySlot, Offer};
pub(crate) use output::Grouping;
pub(crate) use reader::Reader;
pub(crate) use row_number::{ROW_NUMBER, with_row_number};
pub(crate) use sites::largest_share;
pub(crate) use substitute::locate;

use crate::column::ColumnId;
use crate::context::Shared;
use crate::counters::Counters;
use crate::external;
use crate::file::{CloudFile, File, Origin};
use crate::filter::Filter;
use crate::lineage::Lineage;
use crate::options::Options;
use crate::prune::Pruner;
use crate::top::Top;

/// What a query asks of a table.
#[derive(Clone, Debug)]
pub(crate) struct ScanRequest {
    /// The table and filter, for EXPLAIN.
    pub(crate) label: String,
    pub(crate) objects: Arc<[Arc<ObjectRecord>]>,
    /// An external table has these in place of objects.
    pub(crate) cloud_files: Arc<[Arc<CloudFile>]>,
    /// Set if some of the objects are the extents of a copy.
    pub(crate) lineage: Option<Arc<Lineage>>,
    /// The table's schema as its files were merged.
    pub(crate) stored_schema: SchemaRef,
    /// The same columns under the names that the query uses, and maybe the row number after them.
    pub(crate) table_schema: SchemaRef,
    pub(crate) projection: Vec<ColumnId>,
    pub(crate) filter: Option<Filter>,
    pub(crate) limit: Option<usize>,
    pub(crate) options: Options,
}

/// What all the row groups of one scan share.
#[derive(Clone, Debug)]
pub(crate) struct Scan {
    pub(crate) request: ScanRequest,
    pub(crate) grouping: Option<Grouping>,
    pub(crate) top: Option<Top>,
    pub(crate) hints: hints::Hints,
    /// The projection's, which a grouping takes as its input.
    pub(crate) row_schema: SchemaRef,
    pruner: Option<Arc<Pruner>>,
    density: prefetch::Density,
    files: Arc<OnceCell<Vec<File>>>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) counters: Arc<Counters>,
    /// Tells the mover which blocks are read together. The coordinator does so for its stages.
    reading: Option<Arc<Reading>>,
    /// Keeps the snapshot's blocks in place. A stage on another node relies on the coordinator's.
    pin: Option<Arc<Pin>>,
}

impl Scan {
    pub(crate) fn new(
        request: ScanRequest,
        shared: Arc<Shared>,
        counters: Arc<Counters>,
        pin: Option<Arc<Pin>>,
    ) -> Result<Self> {
        Ok(Self {
            row_schema: Arc::new(request.table_schema.project(&request.projection)?),
            pruner: request.filter.as_ref().map(|filter| Arc::new(Pruner::new(filter))),
            request,
            grouping: None,
            top: None,
            hints: hints::Hints::default(),
            density: prefetch::Density::default(),
            files: Arc::default(),
            reading: pin.as_ref().map(|_| Arc::new(shared.store.begin_reading())),
            shared,
            counters,
            pin,
        })
    }

    /// On the same snapshot, with counters of its own.
    pub(crate) fn for_other(&self, request: ScanRequest) -> Result<Self> {
        Self::new(request, self.shared.clone(), Arc::default(), self.pin.clone())
    }

    /// The filter may read only columns that the scan reads already.
    pub(crate) fn set_filter(&mut self, filter: Option<Filter>) {
        self.pruner = filter.as_ref().map(|filter| Arc::new(Pruner::new(filter)));
        self.request.filter = filter;
    }

    /// One for each of the request's objects or cloud files.
    async fn files(&self) -> Result<&[File]> {
        let open = async || {
            let ScanRequest { objects, stored_schema, table_schema, projection, filter, .. } =
                &self.request;
            let read: BTreeSet<_> =
                filter.iter().flat_map(Filter::columns).chain(projection.iter().copied()).collect();
            let file = |origin, footer| {
                File::new(origin, footer, (stored_schema, table_schema), read.iter().copied())
            };
            let on_nodes = |object: Object| {
                let footer = self.shared.footers.footer(&object)?;
                file(Origin::Nodes(object), footer)
            };
            let in_cloud = self.request.cloud_files.iter();
            let in_cloud = in_cloud.map(|one| file(Origin::Cloud(one.clone()), one.footer.clone()));
            let objects = self.shared.store.load(objects).await.map_err(external)?;
            objects.into_iter().map(on_nodes).chain(in_cloud).collect()
        };
        self.files.get_or_try_init(open).await.map(Vec::as_slice)
    }

    /// The files, where the scan was planned. A stage on another node opens them only as it runs.
    pub(crate) fn planned_files(&self) -> &[File] {
        self.files.get().map_or(&[], Vec::as_slice)
    }

    /// For a row group that another node is to scan, counts its chunks as read.
    pub(crate) fn note_sent(&self, file: usize, row_group: usize) {
        let Some((reading, file)) = self.reading.as_ref().zip(self.planned_files().get(file))
        else {
            return;
        };
        for leaf in file.columns_of(row_group).values().flat_map(|column| &column.leaves) {
            leaf.places
                .iter()
                .for_each(|at| reading.add(at.block, at.in_block.end - at.in_block.start));
        }
    }

    pub(crate) fn is_in_cloud(&self) -> bool {
        !self.request.cloud_files.is_empty()
    }

    fn reads_ahead(&self) -> bool {
        let stops_early = self.request.limit.is_some() || self.top.is_some();
        self.is_in_cloud() && self.density.is_dense() && !stops_early
    }

    fn filter(&self) -> Option<(&Filter, &Pruner)> {
        self.request.filter.as_ref().zip(self.pruner.as_deref())
    }

    /// The projected column, if any, that is to hold each row's position in the scanned files.
    fn row_number(&self) -> Option<ColumnId> {
        Some(self.request.stored_schema.fields().len())
            .filter(|id| self.request.projection.contains(id))
    }

    /// The table column that each projected one is.
    pub(crate) fn projected(&self) -> Vec<Option<ColumnId>> {
        let is_stored = |id: &ColumnId| Some(*id) != self.row_number();
        self.request.projection.iter().map(|&id| Some(id).filter(is_stored)).collect()
    }

    fn output_schema(&self) -> SchemaRef {
        self.grouping.as_ref().map_or(self.row_schema.clone(), |g| g.aggregate.plan.schema())
    }
}

//! A stored table, as one query sees it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use facstore_catalog::Table;
use facstore_store::Pin;

use crate::engine::Shared;
use crate::external;
use crate::filter::Filter;
use crate::prune::Pruner;
use crate::query_log::Query;
use crate::scan::{File, Scan, ScanExec};
use crate::settings::Pushdown;

#[derive(Clone, Debug)]
pub(crate) struct StoredTable {
    pub(crate) shared: Arc<Shared>,
    pub(crate) query: Arc<Query>,
    pub(crate) snapshot: Arc<Table>,
    pub(crate) pin: Arc<Pin>,
    /// The snapshot's schema, with the spellings that the query uses.
    pub(crate) schema: SchemaRef,
}

#[async_trait]
impl TableProvider for StoredTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        // A test may be evaluated twice for a row, and must say the same both times.
        let support = |filter: &&Expr| match filter.is_volatile() {
            true => TableProviderFilterPushDown::Unsupported,
            false => TableProviderFilterPushDown::Exact,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Shared { store, footers, .. } = self.shared.as_ref();
        let projection =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let filter = Filter::new(filters, &self.schema, state)?;
        let read: BTreeSet<_> =
            filter.iter().flat_map(Filter::columns).chain(projection.iter().copied()).collect();
        let mut files = Vec::new();
        for object in store.load(&self.snapshot.objects).await.map_err(external)? {
            let footer = footers.footer(&object)?;
            files.push(File::new(
                object,
                footer,
                (&self.snapshot.schema, &self.schema),
                read.iter().copied(),
            )?);
        }
        let condition =
            conjunction(filters.to_vec()).map(|all| format!(", filter={}", all.human_display()));
        let label = format!("table={}{}", self.snapshot.name, condition.unwrap_or_default());
        let scan = Scan {
            store: store.clone(),
            footers: footers.clone(),
            _pin: self.pin.clone(),
            table_schema: self.schema.clone(),
            output_schema: Arc::new(self.schema.project(&projection)?),
            projection,
            filter: filter.map(|filter| (filter.clone(), Pruner::new(&filter))),
            limit,
            pushdown: Pushdown::of(state.config_options()),
            counters: self.query.new_scan(),
        };
        Ok(Arc::new(ScanExec::new(scan, label, files)))
    }
}

//! A stored table, as one query sees it.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use facstore_catalog::{ObjectRecord, Table, TableName};
use facstore_store::Pin;

use crate::cloud;
use crate::context::Context;
use crate::copies::cheapest;
use crate::filter::Filter;
use crate::options::Options;
use crate::scan::{Scan, ScanExec, ScanRequest, with_row_number};

#[derive(Clone, Debug)]
pub(crate) struct StoredTable {
    pub(crate) context: Arc<Context>,
    pub(crate) snapshot: Arc<Table>,
    pub(crate) pin: Arc<Pin>,
    /// The snapshot's objects, or some of them.
    pub(crate) objects: Arc<[Arc<ObjectRecord>]>,
    /// The snapshot's schema with the spellings that the query uses, and maybe the row number.
    pub(crate) schema: SchemaRef,
}

impl StoredTable {
    pub(crate) async fn open(context: &Arc<Context>, name: &TableName) -> Result<Option<Self>> {
        Ok(context.snapshot(name).await?.map(|(snapshot, pin)| Self {
            context: context.clone(),
            objects: snapshot.objects.clone(),
            schema: snapshot.schema.clone(),
            snapshot,
            pin,
        }))
    }

    pub(crate) fn scanned_by(plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = plan else { return None };
        source_as_provider(&scan.source).ok()?.downcast_ref().cloned()
    }

    pub(crate) fn with_row_numbers(&self) -> Self {
        Self { schema: with_row_number(&self.schema), ..self.clone() }
    }

    /// A copy has neither the order nor the numbers of the rows, which writes go by.
    pub(crate) fn has_copies(&self) -> bool {
        !self.snapshot.copies.super_extents.is_empty()
            && Arc::ptr_eq(&self.objects, &self.snapshot.objects)
            && self.schema.fields().len() == self.snapshot.schema.fields().len()
    }

    /// A scan of the originals, which does not yet count towards the query's figures.
    pub(crate) async fn plan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<ScanExec> {
        let all = || (0..self.schema.fields().len()).collect();
        let condition =
            conjunction(filters.to_vec()).map(|all| format!(", filter={}", all.human_display()));
        let filter = Filter::new(filters, &self.schema, state)?;
        let mut cloud_files = Arc::default();
        if let Some(location) = &self.snapshot.location {
            let (blobs, table) =
                (self.context.listing(&location.url).await?, (&self.snapshot.name, location));
            cloud_files = cloud::files(&self.context, table, &blobs, filter.as_ref()).await?;
        }
        let request = ScanRequest {
            label: format!("table={}{}", self.snapshot.name, condition.unwrap_or_default()),
            objects: self.objects.clone(),
            cloud_files,
            lineage: None,
            stored_schema: self.snapshot.schema.clone(),
            table_schema: self.schema.clone(),
            projection: projection.cloned().unwrap_or_else(all),
            filter,
            limit,
            options: Options::of(state.config_options()),
        };
        let scan = Scan::new(
            request,
            self.context.shared.clone(),
            Arc::default(),
            Some(self.pin.clone()),
        )?;
        let exec = ScanExec::plan(scan).await?;
        let bytes = exec.row_groups.iter().map(|group| group.stored_bytes as f64).sum();
        self.context.query.uses().note_scan(&self.snapshot, bytes, exec.prunable_shares());
        Ok(exec)
    }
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
        let mut exec = self.plan(state, projection, filters, limit).await?;
        if self.has_copies() {
            exec = cheapest(&self.snapshot, exec).await?;
        }
        exec.count_towards(&self.context.query);
        Ok(Arc::new(exec))
    }
}

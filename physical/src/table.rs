//! A stored table, as one query sees it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use facstore_catalog::{ObjectRecord, Table, TableName};
use facstore_store::Pin;

use crate::context::{Context, Shared};
use crate::external;
use crate::filter::Filter;
use crate::prune::Pruner;
use crate::scan::{File, Scan, ScanExec};
use crate::settings::Pushdown;

/// The column that numbers a snapshot's rows from 0, for the statements that change them.
pub(crate) const ROW_NUMBER: &str = "facstore row number";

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

    pub(crate) fn with_row_numbers(&self) -> Self {
        let number = Arc::new(Field::new(ROW_NUMBER, DataType::UInt64, false));
        let fields: Vec<_> = self.schema.fields().iter().cloned().chain([number]).collect();
        Self { schema: Arc::new(Schema::new(fields)), ..self.clone() }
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
        let Shared { store, footers, .. } = self.context.shared.as_ref();
        let projection =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let filter = Filter::new(filters, &self.schema, state)?;
        let read: BTreeSet<_> =
            filter.iter().flat_map(Filter::columns).chain(projection.iter().copied()).collect();
        let mut files = Vec::new();
        for object in store.load(&self.objects).await.map_err(external)? {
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
            row_number: projection
                .iter()
                .copied()
                .find(|&id| id == self.snapshot.schema.fields().len()),
            projection,
            filter: filter.map(|filter| (filter.clone(), Pruner::new(&filter))),
            limit,
            pushdown: Pushdown::of(state.config_options()),
            counters: self.context.query.new_scan(),
        };
        Ok(Arc::new(ScanExec::new(scan, label, files)))
    }
}

//! An expression over some of a table's columns, which may be evaluated on a node.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use bytes::Bytes;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion_proto::physical_plan::DefaultPhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf::PhysicalExprNode;
use facstore_codec::parquet_file::without_panic;
use prost::Message;

use crate::column::ColumnId;
use crate::options::Options;

/// The functions that a node may be asked to call, with default settings.
pub(crate) static FUNCTIONS: LazyLock<Arc<TaskContext>> =
    LazyLock::new(|| SessionStateBuilder::new_with_default_features().build().task_ctx());

pub(crate) type Expr = Arc<dyn PhysicalExpr>;

#[derive(Debug)]
pub(crate) struct Formula {
    pub(crate) expr: Expr,
    /// The columns that `expr` reads, ascending and in the order of `schema`.
    pub(crate) columns: Vec<ColumnId>,
    pub(crate) schema: SchemaRef,
    /// The wire form, if a node would evaluate it exactly as the coordinator does.
    pub(crate) encoded: Option<Bytes>,
}

#[derive(Clone, Message)]
pub(crate) struct WireFormula {
    #[prost(bytes = "bytes", tag = "1")]
    expr: Bytes,
    #[prost(uint32, repeated, tag = "2")]
    columns: Vec<u32>,
}

impl Formula {
    pub(crate) fn new(
        expr: Expr,
        columns: Vec<ColumnId>,
        schema: SchemaRef,
        options: &Options,
    ) -> Self {
        Self { encoded: encode(&expr, &schema, options), expr, columns, schema }
    }

    /// For an expression whose columns are positions in `inputs`, where `None` is no table column.
    pub(crate) fn over(
        expr: Expr,
        inputs: &[Option<ColumnId>],
        table: &Schema,
        options: &Options,
    ) -> Option<Self> {
        let id = |column: &Column| *inputs.get(column.index())?;
        let read: BTreeSet<_> = collect_columns(&expr).iter().map(id).collect::<Option<_>>()?;
        let columns: Vec<ColumnId> = read.into_iter().collect();
        let schema = Arc::new(table.project(&columns).ok()?);
        let renumbered = expr.transform_up(|part| {
            let id = part.downcast_ref::<Column>().and_then(id);
            Ok(match id.and_then(|id| columns.binary_search(&id).ok()) {
                Some(at) => Transformed::yes(Arc::new(Column::new(schema.field(at).name(), at))),
                None => Transformed::no(part),
            })
        });
        Some(Self::new(renumbered.ok()?.data, columns, schema, options))
    }

    /// `column` gives each column's `rows` values.
    pub(crate) fn batch(
        &self,
        rows: usize,
        column: impl Fn(ColumnId) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let arrays = self.columns.iter().map(|id| column(*id)).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options)?)
    }

    pub(crate) fn to_wire(&self) -> Result<WireFormula> {
        let expr = self.encoded.clone();
        Ok(WireFormula {
            expr: expr.ok_or_else(|| exec_datafusion_err!("{} cannot be sent", self.expr))?,
            columns: self.columns.iter().map(|&id| id as u32).collect(),
        })
    }

    pub(crate) fn from_wire(
        wire: WireFormula,
        field: &impl Fn(ColumnId) -> Option<FieldRef>,
    ) -> Result<Self> {
        let columns: Vec<ColumnId> = wire.columns.iter().map(|&id| id as ColumnId).collect();
        let fields: Option<Vec<_>> = columns.iter().map(|&id| field(id)).collect();
        let fields =
            fields.ok_or_else(|| crate::malformed("an expression reads an unknown column"));
        let schema = Arc::new(Schema::new(fields?));
        Ok(Self { expr: decode(&wire.expr, &schema)?, columns, schema, encoded: Some(wire.expr) })
    }
}

/// `None` unless a node would decode the very same expression, and get the same from it.
pub(crate) fn encode(expr: &Expr, schema: &Schema, options: &Options) -> Option<Bytes> {
    // A node's functions know nothing of this session's time zone.
    let calls = |part: &Expr| Ok(part.is::<ScalarFunctionExpr>());
    if is_volatile(expr) || (options.has_time_zone && expr.exists(calls).ok()?) {
        return None;
    }
    let node = serialize_physical_expr(expr, &DefaultPhysicalExtensionCodec {}).ok()?;
    let bytes = Bytes::from(node.encode_to_vec());
    (decode(&bytes, schema).ok()? == expr.clone()).then_some(bytes)
}

fn decode(bytes: &[u8], schema: &Schema) -> Result<Expr> {
    let node = PhysicalExprNode::decode(bytes).map_err(crate::malformed)?;
    let parse =
        || parse_physical_expr(&node, &FUNCTIONS, schema, &DefaultPhysicalExtensionCodec {});
    without_panic(parse).map_err(crate::malformed)?
}

//! A WHERE clause as tests joined by AND and OR.
//!
//! A bitmap cannot tell NULL from false. That only matters under NOT, so NOT is pushed down into
//! the tests, where SQL's own three-valued logic applies; above them, NULL and false are alike.

mod evaluate;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use facstore_codec::{NodeId, RowMask};

pub(crate) use evaluate::{Kept, Pass};

use crate::column::ColumnId;
use crate::task;

/// A condition that is evaluated as a whole.
#[derive(Debug)]
pub(crate) struct Test {
    pub(crate) expr: Arc<dyn PhysicalExpr>,
    /// The columns that `expr` reads, in the order of `schema`.
    pub(crate) columns: Vec<ColumnId>,
    pub(crate) schema: SchemaRef,
    /// The wire form, for a test that a node would evaluate exactly as the coordinator does.
    pub(crate) encoded: Option<Bytes>,
}

#[derive(Clone, Debug)]
pub(crate) enum Filter {
    Test(Arc<Test>),
    /// A part that a node has already evaluated.
    Known(RowMask),
    And(Vec<Filter>),
    Or(Vec<Filter>),
}

impl Filter {
    pub(crate) fn new(
        conjuncts: &[Expr],
        table: &Schema,
        state: &dyn Session,
    ) -> Result<Option<Self>> {
        let mut parts = Vec::new();
        for conjunct in conjuncts {
            collect(conjunct, false, true, &mut parts, &|expr| test(expr, table, state))?;
        }
        Ok((!parts.is_empty()).then(|| Self::join(true, parts)))
    }

    fn join(and: bool, mut parts: Vec<Self>) -> Self {
        match (parts.len(), and) {
            (1, _) => parts.swap_remove(0),
            (_, true) => Self::And(parts),
            (_, false) => Self::Or(parts),
        }
    }

    pub(crate) fn tests(&self) -> Vec<&Arc<Test>> {
        match self {
            Self::Test(test) => vec![test],
            Self::Known(_) => Vec::new(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::tests).collect(),
        }
    }

    pub(crate) fn columns(&self) -> BTreeSet<ColumnId> {
        self.tests().into_iter().flat_map(|test| test.columns.iter().copied()).collect()
    }

    /// The most that can match of `all`, given the most that each test can (`None`: anything).
    pub(crate) fn bound(
        &self,
        all: &RowMask,
        of_test: &impl Fn(&Arc<Test>) -> Option<RowMask>,
    ) -> RowMask {
        match self {
            Self::Test(test) => of_test(test).map_or_else(|| all.clone(), |mask| mask.and(all)),
            Self::Known(mask) => mask.and(all),
            Self::And(parts) => {
                parts.iter().fold(all.clone(), |so_far, part| part.bound(&so_far, of_test))
            }
            Self::Or(parts) => parts.iter().fold(RowMask::none(all.rows()), |so_far, part| {
                so_far.or(&part.bound(all, of_test))
            }),
        }
    }

    /// The one node that holds every column of the filter, if it can run there.
    pub(crate) fn node(&self, node_of: &impl Fn(ColumnId) -> Option<NodeId>) -> Option<NodeId> {
        let portable = self.tests().iter().all(|test| test.encoded.is_some());
        let mut nodes = self.columns().into_iter().map(node_of);
        let first = nodes.next()??;
        (portable && nodes.all(|node| node == Some(first))).then_some(first)
    }

    /// Regroups the filter into the largest parts that one node each can evaluate, so that a node
    /// sends one bitmap where it could send several, and lists those parts.
    pub(crate) fn parts_by_node(
        &mut self,
        node_of: &impl Fn(ColumnId) -> Option<NodeId>,
    ) -> Vec<(NodeId, &mut Self)> {
        if let Some(node) = self.node(node_of) {
            return vec![(node, self)];
        }
        let and = matches!(self, Self::And(_));
        let (Self::And(parts) | Self::Or(parts)) = self else { return Vec::new() };
        let mut by_node = BTreeMap::<Option<NodeId>, Vec<Self>>::new();
        for part in parts.drain(..) {
            by_node.entry(part.node(node_of)).or_default().push(part);
        }
        let spread = by_node.remove(&None).unwrap_or_default();
        parts.extend(by_node.into_values().map(|together| Self::join(and, together)).chain(spread));
        parts.iter_mut().flat_map(|part| part.parts_by_node(node_of)).collect()
    }
}

/// Adds `expr`, or its negation, to the operands of an AND or an OR.
fn collect(
    expr: &Expr,
    negated: bool,
    into_and: bool,
    operands: &mut Vec<Filter>,
    make_test: &impl Fn(Expr) -> Result<Test>,
) -> Result<()> {
    match expr {
        Expr::Not(inner) => collect(inner, !negated, into_and, operands, make_test)?,
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            let and = (*op == Operator::And) != negated;
            let mut own = Vec::new();
            let target = if and == into_and { &mut *operands } else { &mut own };
            collect(left, negated, and, target, make_test)?;
            collect(right, negated, and, target, make_test)?;
            operands.extend((!own.is_empty()).then(|| Filter::join(and, own)));
        }
        _ => {
            let expr = if negated { Expr::Not(Box::new(expr.clone())) } else { expr.clone() };
            operands.push(Filter::Test(Arc::new(make_test(expr)?)));
        }
    }
    Ok(())
}

fn test(expr: Expr, table: &Schema, state: &dyn Session) -> Result<Test> {
    let ids = expr.column_refs().into_iter().map(|column| table.index_of(&column.name));
    let columns: Vec<ColumnId> = ids.collect::<Result<BTreeSet<_>, _>>()?.into_iter().collect();
    let schema = Arc::new(table.project(&columns)?);
    // A node's functions know nothing of this session's time zone.
    let uses_settings = state.config_options().execution.time_zone.is_some()
        && expr.exists(|part| Ok(matches!(part, Expr::ScalarFunction(_))))?;
    let expr = state.create_physical_expr(expr, &DFSchema::try_from(schema.clone())?)?;
    let encoded = task::encode_expr(&expr, &schema).filter(|_| !uses_settings);
    Ok(Test { expr, columns, schema, encoded })
}

//! A WHERE clause as tests joined by AND and OR.
//!
//! A bitmap cannot tell NULL from false. That only matters under NOT, so NOT is pushed down into
//! the tests, where SQL's own three-valued logic applies; above them, NULL and false are alike.

mod evaluate;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use facstore_codec::{KeySet, NodeId, RowMask};

pub(crate) use evaluate::Pass;
pub(crate) use wire::WireFilter;

use crate::column::ColumnId;
use crate::formula::Formula;
use crate::options::Options;

#[derive(Clone, Debug)]
pub(crate) enum Filter {
    /// A condition that is evaluated as a whole.
    Test(Arc<Formula>),
    Hint(Hint),
    /// A part that a node has already evaluated.
    Known(RowMask),
    And(Vec<Filter>),
    Or(Vec<Filter>),
}

/// A condition on one column that an operator above will apply anyway, so it may be skipped.
#[derive(Clone, Debug)]
pub(crate) enum Hint {
    /// The keys of a join's other side.
    Keys(ColumnId, KeySet),
    /// What a row must beat to get into a top-k.
    Bound(Arc<Formula>),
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

    pub(crate) fn join(and: bool, mut parts: Vec<Self>) -> Self {
        match (parts.len(), and) {
            (1, _) => parts.swap_remove(0),
            (_, true) => Self::And(parts),
            (_, false) => Self::Or(parts),
        }
    }

    /// As one AND, with none inside it.
    pub(crate) fn all(filters: impl Iterator<Item = Self>) -> Option<Self> {
        let parts = |filter| if let Self::And(parts) = filter { parts } else { vec![filter] };
        let parts: Vec<Self> = filters.flat_map(parts).collect();
        (!parts.is_empty()).then(|| Self::join(true, parts))
    }

    fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub(crate) fn tests(&self) -> Vec<&Arc<Formula>> {
        let tests = self.leaves().into_iter().filter_map(|leaf| match leaf {
            Self::Test(test) | Self::Hint(Hint::Bound(test)) => Some(test),
            _ => None,
        });
        tests.collect()
    }

    /// Whether nothing is left to evaluate.
    pub(crate) fn is_known(&self) -> bool {
        self.leaves().iter().all(|leaf| matches!(leaf, Self::Known(_)))
    }

    pub(crate) fn is_portable(&self) -> bool {
        self.tests().iter().all(|test| test.encoded.is_some())
            && !self.leaves().iter().any(|leaf| matches!(leaf, Self::Known(_)))
    }

    pub(crate) fn columns(&self) -> BTreeSet<ColumnId> {
        let keyed = self.leaves().into_iter().filter_map(|leaf| match leaf {
            Self::Hint(Hint::Keys(id, _)) => Some(*id),
            _ => None,
        });
        self.tests()
            .into_iter()
            .flat_map(|test| test.columns.iter().copied())
            .chain(keyed)
            .collect()
    }

    /// The column of a filter that is nothing but tests of that one.
    pub(crate) fn only_column(&self) -> Option<ColumnId> {
        let columns = self.columns();
        let is_tests = self.leaves().iter().all(|leaf| matches!(leaf, Self::Test(_)));
        columns.first().copied().filter(|_| is_tests && columns.len() == 1)
    }

    /// The most that can match of `all`, given the most that each test can (`None`: anything).
    pub(crate) fn bound(
        &self,
        all: &RowMask,
        of_test: &impl Fn(&Arc<Formula>) -> Option<RowMask>,
    ) -> RowMask {
        match self {
            Self::Test(test) | Self::Hint(Hint::Bound(test)) => {
                of_test(test).map_or_else(|| all.clone(), |mask| mask.and(all))
            }
            Self::Hint(Hint::Keys(..)) => all.clone(),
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
        let mut nodes = self.columns().into_iter().map(node_of);
        let first = nodes.next()??;
        (self.is_portable() && nodes.all(|node| node == Some(first))).then_some(first)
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
    make_test: &impl Fn(Expr) -> Result<Formula>,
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

fn test(expr: Expr, table: &Schema, state: &dyn Session) -> Result<Formula> {
    let ids = expr.column_refs().into_iter().map(|column| table.index_of(&column.name));
    let columns: Vec<ColumnId> = ids.collect::<Result<BTreeSet<_>, _>>()?.into_iter().collect();
    let schema = Arc::new(table.project(&columns)?);
    let expr = state.create_physical_expr(expr, &DFSchema::try_from(schema.clone())?)?;
    Ok(Formula::new(expr, columns, schema, &Options::of(state.config_options())))
}

//! Finding the parts of a plan that give the same rows when run for one partition after another.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, TableScan};
use facstore_catalog::Dimension;

use crate::column::ColumnId;
use crate::table::StoredTable;

/// For one operator.
const MAX_ALIGNMENTS: usize = 8;

/// One way to run a plan by partition.
#[derive(Clone)]
pub(super) struct Alignment {
    pub(super) dimension: Dimension,
    /// From left to right, each with the copy to read.
    pub(super) scans: Vec<(StoredTable, TableScan, usize)>,
    /// The output columns whose value is always in the partition that gave the row.
    keys: Vec<usize>,
    pub(super) saves_a_shuffle: bool,
}

fn position(expr: &Expr, input: &LogicalPlan) -> Option<usize> {
    match expr {
        Expr::Alias(alias) => position(&alias.expr, input),
        other => input.schema().maybe_index_of_column(other.try_as_col()?),
    }
}

/// The input and its column from which an output column is taken unchanged, or else is NULL.
fn source(plan: &LogicalPlan, column: usize) -> Option<(usize, usize)> {
    match plan {
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => Some((0, column)),
        LogicalPlan::Projection(list) => Some((0, position(list.expr.get(column)?, &list.input)?)),
        LogicalPlan::Aggregate(groups) => {
            let has_sets = groups.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)));
            let key = groups.group_expr.get(column).filter(|_| !has_sets)?;
            Some((0, position(key, &groups.input)?))
        }
        LogicalPlan::Join(join) => {
            let on_left = join.left.schema().fields().len();
            let (side, column) = match join.join_type {
                JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => (1, column),
                JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => (0, column),
                _ => column.checked_sub(on_left).map_or((0, column), |column| (1, column)),
            };
            (column < plan.inputs()[side].schema().fields().len()).then_some((side, column))
        }
        _ => None,
    }
}

fn key_pairs(join: &Join) -> impl Iterator<Item = (usize, usize)> {
    join.on
        .iter()
        .filter_map(|(left, right)| position(left, &join.left).zip(position(right, &join.right)))
}

pub(super) fn alignments(plan: &LogicalPlan) -> Vec<Alignment> {
    if !matches!(
        plan.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)),
        Ok(TreeNodeRecursion::Continue)
    ) {
        return Vec::new();
    }
    let keys_from = |inputs: &[&[usize]]| -> Vec<usize> {
        let is_key = |(input, column): (usize, usize)| inputs[input].contains(&column);
        (0..plan.schema().fields().len())
            .filter(|&at| source(plan, at).is_some_and(is_key))
            .collect()
    };
    let passed_on = |input: &LogicalPlan| {
        alignments(input)
            .into_iter()
            .map(|below| Alignment { keys: keys_from(&[&below.keys]), ..below })
    };
    match plan {
        LogicalPlan::TableScan(scan) => of_scan(plan, scan),
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) => {
            passed_on(plan.inputs()[0]).collect()
        }
        LogicalPlan::Aggregate(groups) => passed_on(&groups.input)
            .filter(|grouped| !grouped.keys.is_empty())
            .map(|grouped| Alignment { saves_a_shuffle: true, ..grouped })
            .collect(),
        // NOT IN has to know of a NULL in any partition.
        LogicalPlan::Join(join) if !join.null_aware => {
            let (mut found, rights) = (Vec::new(), alignments(&join.right));
            for left in alignments(&join.left) {
                for right in rights.iter().filter(|right| are_joined(join, &left, right)) {
                    // The optional side of an outer join has NULLs in every partition.
                    let keys = keys_from(&match join.join_type {
                        JoinType::Full => [&[][..], &[]],
                        JoinType::Left => [&left.keys[..], &[]],
                        JoinType::Right => [&[], &right.keys[..]],
                        _ => [&left.keys[..], &right.keys[..]],
                    });
                    let scans = [&left.scans[..], &right.scans].concat();
                    found.push(Alignment {
                        dimension: left.dimension.clone(),
                        scans,
                        keys,
                        saves_a_shuffle: true,
                    });
                }
            }
            found.truncate(MAX_ALIGNMENTS);
            found
        }
        _ => Vec::new(),
    }
}

fn are_joined(join: &Join, left: &Alignment, right: &Alignment) -> bool {
    let [own, other] = [left, right].map(|side| (&side.dimension.cuts, side.dimension.partitions));
    own == other && key_pairs(join).any(|(a, b)| left.keys.contains(&a) && right.keys.contains(&b))
}

fn of_scan(plan: &LogicalPlan, scan: &TableScan) -> Vec<Alignment> {
    let Some(table) =
        StoredTable::scanned_by(plan).filter(|t| t.has_copies() && scan.fetch.is_none())
    else {
        return Vec::new();
    };
    let aligned = |(copy, dimension): (usize, &Dimension)| {
        let (id, field) = table.snapshot.schema.column_with_name(&dimension.column)?;
        let key =
            scan.projection.as_ref().map_or(Some(id), |ids| ids.iter().position(|at| *at == id))?;
        // Floats can be equal and yet lie far apart in their order, as NaNs do.
        (!field.data_type().is_floating()).then(|| Alignment {
            dimension: dimension.clone(),
            scans: vec![(table.clone(), scan.clone(), copy)],
            keys: vec![key],
            saves_a_shuffle: false,
        })
    };
    table.snapshot.copies.design.dimensions.iter().enumerate().filter_map(aligned).collect()
}

/// Tells the query's history which stored columns it joins.
pub(super) fn note_joins(plan: &LogicalPlan) -> Result<()> {
    let note = |node: &LogicalPlan| {
        if let LogicalPlan::Join(join) = node {
            let traced = key_pairs(join)
                .filter_map(|(a, b)| stored(&join.left, a).zip(stored(&join.right, b)));
            for ((left, own), (right, other)) in traced {
                left.context
                    .query
                    .uses()
                    .note_join([(&left.snapshot, own), (&right.snapshot, other)]);
            }
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(note).map(drop)
}

fn stored(plan: &LogicalPlan, column: usize) -> Option<(StoredTable, ColumnId)> {
    if let LogicalPlan::TableScan(scan) = plan {
        let id = scan.projection.as_ref().map_or(Some(column), |ids| ids.get(column).copied());
        return StoredTable::scanned_by(plan).zip(id);
    }
    let (input, column) = source(plan, column)?;
    stored(plan.inputs()[input], column)
}

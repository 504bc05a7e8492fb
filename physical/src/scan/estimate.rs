//! Guesses from footers at how many rows and distinct values a scan gives. Joins pick their build
//! side by them, and groupings whether to go to the nodes. No answer depends on them.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, Literal, NotExpr,
};

use super::RowGroup;
use crate::column::{ColumnId, dictionary_entries, is_whole_number, number_range};
use crate::file::File;
use crate::filter::Filter;
use crate::formula::Expr;

const SAMPLED_ROW_GROUPS: usize = 16;
/// The shares that pass a pattern, and a test that nothing is known of.
const LIKE_SHARE: f64 = 0.1;
const UNKNOWN_SHARE: f64 = 0.3;

#[derive(Debug, Default)]
pub(super) struct Estimate {
    /// Of the rows in the row groups that pruning has left.
    pub(super) passing_share: f64,
    pub(super) columns: BTreeMap<ColumnId, Summary>,
}

#[derive(Debug)]
pub(super) struct Summary {
    /// In the stored unit, such as days or cents.
    range: Option<(f64, f64)>,
    pub(super) distinct: f64,
    null_share: f64,
}

impl Estimate {
    pub(super) fn new(files: &[File], groups: &[RowGroup], filter: Option<&Filter>) -> Self {
        let rows = groups.iter().map(|group| group.rows as f64).sum();
        let step = groups.len().div_ceil(SAMPLED_ROW_GROUPS).max(1);
        let sample: Vec<_> = groups.iter().step_by(step).chain(groups.last()).collect();
        let columns = sample.first().into_iter().flat_map(|group| &files[group.file].columns);
        let summary = |id: ColumnId, data_type| Summary::new(files, &sample, (id, data_type), rows);
        let columns = columns.map(|(&id, column)| (id, summary(id, column.kind.table.data_type())));
        let mut estimate = Self { passing_share: 1.0, columns: columns.collect() };
        estimate.passing_share = filter.map_or(1.0, |filter| estimate.share(filter));
        estimate
    }

    pub(super) fn share(&self, filter: &Filter) -> f64 {
        match filter {
            Filter::Test(test) => {
                let summary = test.columns.first().filter(|_| test.columns.len() == 1);
                let summary = summary.and_then(|id| self.columns.get(id));
                summary.and_then(|column| column.share(&test.expr)).unwrap_or(UNKNOWN_SHARE)
            }
            Filter::Or(parts) => 1.0 - parts.iter().map(|p| 1.0 - self.share(p)).product::<f64>(),
            Filter::And(parts) => {
                // Two bounds on one column cut its two ends, so their losses add up.
                let mut by_column = BTreeMap::new();
                for (at, part) in parts.iter().enumerate() {
                    let share = self.share(part);
                    let both = |so_far: &mut f64| {
                        *so_far = (*so_far + share - 1.0).max(*so_far * share / 100.0);
                    };
                    by_column.entry(part.only_column().ok_or(at)).and_modify(both).or_insert(share);
                }
                by_column.values().product()
            }
            Filter::Hint(_) | Filter::Known(_) => 1.0,
        }
    }
}

impl Summary {
    fn new(files: &[File], sample: &[&RowGroup], column: (ColumnId, &DataType), rows: f64) -> Self {
        let (id, data_type) = column;
        let chunks = sample.iter().filter_map(|g| files[g.file].chunks(id, g.number).first());
        let chunks: Vec<_> = chunks.filter(|_| !data_type.is_nested()).collect();
        let ranges: Option<Vec<_>> = chunks.iter().map(|chunk| number_range(chunk)).collect();
        let range = ranges.into_iter().flatten().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let by_range = range.filter(|_| is_whole_number(data_type)).map(|(lo, hi)| hi - lo + 1.0);
        // Integers are often keys that ascend, of which each chunk's dictionary has only a part.
        let entries: Option<Vec<_>> =
            chunks.iter().map(|chunk| dictionary_entries(chunk)).collect();
        let by_dictionary =
            entries.filter(|_| !data_type.is_integer() && *data_type != DataType::Date32);
        let by_dictionary = by_dictionary.into_iter().flatten().reduce(f64::max);
        let by_type = (*data_type == DataType::Boolean).then_some(2.0);
        let nulls = chunks.iter().filter_map(|chunk| chunk.statistics()?.null_count_opt());
        let values: f64 = chunks.iter().map(|chunk| chunk.num_values() as f64).sum();
        Self {
            range,
            distinct: [by_range, by_dictionary, by_type]
                .into_iter()
                .flatten()
                .fold(rows, f64::min)
                .max(1.0),
            null_share: (nulls.map(|count| count as f64).sum::<f64>() / values.max(1.0)).min(1.0),
        }
    }

    fn share(&self, test: &Expr) -> Option<f64> {
        let negated = |is: bool, share: f64| if is { 1.0 - share } else { share };
        let share = if let Some(not) = test.downcast_ref::<NotExpr>() {
            1.0 - self.share(not.arg())?
        } else if let Some(like) = test.downcast_ref::<LikeExpr>() {
            negated(like.negated(), LIKE_SHARE)
        } else if let Some(list) = test.downcast_ref::<InListExpr>() {
            list.expr().downcast_ref::<Column>()?;
            negated(list.negated(), list.len() as f64 / self.distinct)
        } else if test.is::<IsNullExpr>() || test.is::<IsNotNullExpr>() {
            negated(test.is::<IsNotNullExpr>(), self.null_share)
        } else {
            let comparison = test.downcast_ref::<BinaryExpr>()?;
            comparison.left().downcast_ref::<Column>()?;
            let value = comparison.right().downcast_ref::<Literal>()?.value();
            let below = || {
                let (low, high) = self.range?;
                Some((stored_number(value)? - low) / (high - low).max(f64::MIN_POSITIVE))
            };
            match comparison.op() {
                Operator::Eq => 1.0 / self.distinct,
                Operator::NotEq => 1.0 - 1.0 / self.distinct,
                Operator::Lt | Operator::LtEq => below()?,
                Operator::Gt | Operator::GtEq => 1.0 - below()?,
                _ => return None,
            }
        };
        Some(share.clamp(1.0 / self.distinct.max(1e3), 1.0)).filter(|share| share.is_finite())
    }
}

fn stored_number(value: &ScalarValue) -> Option<f64> {
    let plain = match value {
        ScalarValue::Decimal128(unscaled, ..) => return Some((*unscaled)? as f64),
        ScalarValue::Date32(days) => return Some((*days)?.into()),
        time if time.data_type().is_temporal() => time.cast_to(&DataType::Int64).ok()?,
        number => Some(number.clone()).filter(|_| number.data_type().is_numeric())?,
    };
    if let ScalarValue::Float64(number) = plain.cast_to(&DataType::Float64).ok()? {
        number
    } else {
        None
    }
}

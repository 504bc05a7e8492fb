//! A dimension over a table's columns: which rows each of its partitions has.

use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::{Expr, ident, lit, when};
use facstore_catalog::{Dimension, Table};
use facstore_codec::ipc::decode_array;

use crate::column::ColumnId;

#[derive(Clone, Debug)]
pub(crate) struct Axis {
    pub(crate) column: ColumnId,
    pub(crate) dimension: Dimension,
    cuts: ArrayRef,
}

/// Some of a dimension's values.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Interval {
    Ranges(Range<usize>),
    Null,
}

impl Interval {
    /// As nearly as its ranges allow.
    pub(crate) fn cut_into(self, count: usize) -> Vec<Self> {
        let Self::Ranges(all) = self else { return vec![self] };
        let count = count.min(all.len()).max(1);
        let start = |at: usize| all.start + at * all.len() / count;
        (0..count).map(|at| Self::Ranges(start(at)..start(at + 1))).collect()
    }
}

impl Axis {
    /// Fails if the column has another type than the dimension was made for.
    pub(crate) fn new(dimension: Dimension, column: ColumnId, schema: &Schema) -> Result<Self> {
        let fits = |cuts: &ArrayRef| {
            schema.fields().get(column).is_some_and(|field| field.data_type() == cuts.data_type())
                && (1..=cuts.len() + 1).contains(&(dimension.partitions as usize))
        };
        match decode_array(dimension.cuts.clone()).ok().filter(fits) {
            Some(cuts) => Ok(Self { column, dimension, cuts }),
            None => {
                Err(exec_datafusion_err!("the boundaries do not fit column {:?}", dimension.column))
            }
        }
    }

    pub(crate) fn of(dimension: &Dimension, schema: &Schema) -> Result<Self> {
        Self::new(dimension.clone(), schema.index_of(&dimension.column)?, schema)
    }

    /// All of a table's, starting from that of one copy. The second is what it is bucketed by.
    pub(crate) fn of_copy(table: &Table, copy: usize) -> Result<Vec<Self>> {
        let all = &table.copies.design.dimensions;
        all.iter().cycle().skip(copy).take(all.len()).map(|d| Self::of(d, &table.schema)).collect()
    }

    pub(crate) fn has_cuts(&self) -> bool {
        !self.cuts.is_empty()
    }

    /// With the last, which is NULL's.
    pub(crate) fn partitions(&self) -> u32 {
        self.dimension.partitions + 1
    }

    pub(crate) fn share(&self, partition: u32) -> Interval {
        let start =
            |at: u32| at as usize * (self.cuts.len() + 1) / self.dimension.partitions as usize;
        match partition < self.dimension.partitions {
            true => Interval::Ranges(start(partition)..start(partition + 1)),
            false => Interval::Null,
        }
    }

    pub(crate) fn condition(&self, share: &Interval, schema: &Schema) -> Expr {
        let column = || ident(schema.field(self.column).name());
        let Interval::Ranges(ranges) = share else { return column().is_null() };
        let bounds = [
            self.least_of(ranges.start).map(|least| column().gt_eq(least)),
            self.least_of(ranges.end).map(|above| column().lt(above)),
        ];
        bounds.into_iter().flatten().reduce(Expr::and).unwrap_or_else(|| column().is_not_null())
    }

    /// Each row's partition, by the same comparisons as [`Self::condition`], so the two agree.
    pub(crate) fn partition(&self, schema: &Schema) -> Result<Expr> {
        let (column, last) =
            (ident(schema.field(self.column).name()), self.dimension.partitions - 1);
        let mut cases = when(column.clone().is_null(), lit(last + 1));
        for partition in 0..last {
            if let Interval::Ranges(ranges) = self.share(partition)
                && let Some(above) = self.least_of(ranges.end)
            {
                cases = cases.when(column.clone().lt(above), lit(partition));
            }
        }
        cases.otherwise(lit(last))
    }

    fn least_of(&self, range: usize) -> Option<Expr> {
        let at = range.checked_sub(1).filter(|at| *at < self.cuts.len())?;
        ScalarValue::try_from_array(&self.cuts, at).ok().map(lit)
    }
}

pub(crate) fn can_be_cut(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Interval(_) | FixedSizeBinary(_) => false,
        other => {
            other.is_primitive() || other.is_string() || other.is_binary() || *other == Boolean
        }
    }
}

//! Minimums, maximums and null counts, as far as they can be trusted.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, UInt64Array};
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use facstore_codec::parquet_file::without_panic;
use facstore_codec::table_schema::conform;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::basic::{ColumnOrder, SortOrder, Type as PhysicalType};
use parquet::file::page_index::offset_index::OffsetIndexMetaData;

use crate::column::page_rows;
use crate::file::{File, FileColumn, PageIndex};
use crate::formula::Formula;

/// A test's columns over the row groups of a file, or over the pages of a chunk.
pub(super) struct Containers<'a> {
    test: &'a Formula,
    rows: ArrayRef,
    /// In the order of the test's columns.
    columns: Vec<Bounds>,
}

/// `None`, or a NULL for one container, means unknown.
#[derive(Default)]
struct Bounds {
    mins: Option<ArrayRef>,
    maxes: Option<ArrayRef>,
    null_counts: Option<ArrayRef>,
}

impl Bounds {
    fn of_chunks(file: &File, column: &FileColumn, numbers: Range<usize>) -> Self {
        let groups = &file.row_groups()[numbers.clone()];
        let read = || {
            let parquet = file.footer.metadata.file_metadata().schema_descr();
            let converter = StatisticsConverter::from_column_index(
                flat_leaf(column)?,
                &column.kind.decoded,
                parquet,
            );
            let converter = converter.ok()?.with_missing_null_counts_as_zero(false);
            let doubted: BooleanArray =
                numbers.map(|number| Some(!is_trusted(file, number, column))).collect();
            let usable = |bounds| nullif(&in_table_type(bounds, column)?, &doubted).ok();
            Some(Self {
                mins: usable(converter.row_group_mins(groups)),
                maxes: usable(converter.row_group_maxes(groups)),
                null_counts: converter
                    .row_group_null_counts(groups)
                    .ok()
                    .map(|counts| Arc::new(counts) as _),
            })
        };
        without_panic(read).ok().flatten().unwrap_or_default()
    }
}

/// A chunk's least and greatest value, each as an array of one row that may be NULL.
pub(crate) fn chunk_bounds(
    file: &File,
    column: &FileColumn,
    row_group: usize,
) -> Option<[ArrayRef; 2]> {
    let bounds = Bounds::of_chunks(file, column, row_group..row_group + 1);
    Some([bounds.mins?, bounds.maxes?])
}

impl<'a> Containers<'a> {
    pub(super) fn row_groups(test: &'a Formula, file: &File, numbers: Range<usize>) -> Self {
        let counts = numbers.clone().map(|number| file.rows(number) as u64);
        let rows: ArrayRef = Arc::new(UInt64Array::from_iter_values(counts));
        let bounds = |id| match file.columns.get(id) {
            Some(column) => Bounds::of_chunks(file, column, numbers.clone()),
            None => {
                let is_null =
                    file.constants.get(id).is_some_and(|one| one.logical_null_count() > 0);
                Bounds { null_counts: is_null.then(|| rows.clone()), ..Bounds::default() }
            }
        };
        let columns = test.columns.iter().map(bounds).collect();
        Self { test, rows, columns }
    }

    /// For a test of one column.
    pub(super) fn pages(
        test: &'a Formula,
        file: &File,
        row_group: usize,
        index: &PageIndex,
    ) -> Option<Self> {
        let column = file.columns.get(&test.columns[0])?;
        let by_page = index
            .bounds
            .as_ref()
            .filter(|_| flat_leaf(column).is_some() && is_trusted(file, row_group, column))?;
        let page_locations = index.pages.to_vec();
        let offsets = vec![vec![OffsetIndexMetaData {
            page_locations,
            unencoded_byte_array_data_bytes: None,
        }]];
        let converter =
            StatisticsConverter::from_column_index(0, &column.kind.decoded, &column.kind.parquet)
                .ok()?;
        let by_page = by_page.column_index()?;
        let bounds = without_panic(|| Bounds {
            mins: in_table_type(converter.data_page_mins(by_page, &offsets, &[0]), column),
            maxes: in_table_type(converter.data_page_maxes(by_page, &offsets, &[0]), column),
            null_counts: converter
                .data_page_null_counts(by_page, &offsets, &[0])
                .ok()
                .map(|counts| Arc::new(counts) as _),
        });
        let rows = page_rows(&index.pages, file.rows(row_group)).map(|page| page.len() as u64);
        Some(Self {
            test,
            rows: Arc::new(UInt64Array::from_iter_values(rows)),
            columns: vec![bounds.ok()?],
        })
    }

    fn of(&self, column: &Column) -> Option<&Bounds> {
        self.columns.get(self.test.schema.index_of(&column.name).ok()?)
    }
}

/// A nested column's statistics describe its leaves, not the column.
fn flat_leaf(column: &FileColumn) -> Option<usize> {
    (!column.kind.decoded.data_type().is_nested()).then_some(column.leaves.start)
}

fn in_table_type(
    bounds: parquet::errors::Result<ArrayRef>,
    column: &FileColumn,
) -> Option<ArrayRef> {
    let bounds = conform(&bounds.ok()?, column.kind.table.data_type()).ok()?;
    if !bounds.data_type().is_floating() {
        return Some(bounds);
    }
    let is_nan = BooleanArray::from_unary(
        cast(&bounds, &DataType::Float64).ok()?.as_primitive::<Float64Type>(),
        f64::is_nan,
    );
    nullif(&bounds, &is_nan).ok()
}

/// Whether the writer ordered this chunk's values as SQL does.
fn is_trusted(file: &File, row_group: usize, column: &FileColumn) -> bool {
    let (about, leaf) = (file.footer.metadata.file_metadata(), column.leaves.start);
    let chunk = file.row_groups()[row_group].column(leaf);
    let descriptor = chunk.column_descr();
    let number = (row_group * about.schema_descr().num_columns() + leaf) as u32;
    if column.kind.decoded.data_type().is_floating() && file.origin.may_hold_nan(number) {
        return false;
    }
    let is_bytes = matches!(
        descriptor.physical_type(),
        PhysicalType::BYTE_ARRAY | PhysicalType::FIXED_LEN_BYTE_ARRAY
    );
    // These releases compared the bytes of a decimal as if it had no sign (PARQUET-1655).
    let old_cpp =
        ["parquet-cpp version", "parquet-cpp-arrow version 2.", "parquet-cpp-arrow version 3."];
    let is_old_cpp =
        about.created_by().is_some_and(|writer| old_cpp.iter().any(|old| writer.starts_with(old)));
    if is_bytes && is_old_cpp && column.kind.decoded.data_type().is_decimal() {
        return false;
    }
    let old_fields = chunk
        .statistics()
        .is_some_and(|bounds| bounds.is_min_max_deprecated() && bounds.min_bytes_opt().is_some());
    let declared = about
        .column_orders()
        .and_then(|orders| orders.get(leaf))
        .unwrap_or(&ColumnOrder::UNDEFINED);
    match (descriptor.sort_order(), declared) {
        _ if descriptor.physical_type() == PhysicalType::INT96 => false,
        (SortOrder::UNDEFINED, _) | (_, ColumnOrder::UNKNOWN) => false,
        (_, ColumnOrder::TYPE_DEFINED_ORDER(_)) if !old_fields => true,
        // Old writers compared everything as signed, bytes included.
        (order, _) => {
            !is_bytes
                && (order == SortOrder::SIGNED
                    || descriptor.physical_type() == PhysicalType::BOOLEAN)
        }
    }
}

impl PruningStatistics for Containers<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.of(column)?.mins.clone()
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.of(column)?.maxes.clone()
    }

    fn num_containers(&self) -> usize {
        self.rows.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        self.of(column)?.null_counts.clone()
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(self.rows.clone())
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}

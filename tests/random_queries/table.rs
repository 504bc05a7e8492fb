//! A table with a column of every type.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Field, Int32Type};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use rand::prelude::*;

use crate::support::parquet;

pub(super) const ROWS: usize = 6000;

/// Each column's name and type, and the range of the integers that its values are made from.
pub(super) const FLAT: [(&str, &str, i64, i64); 25] = [
    ("flag", "Boolean", 0, 1),
    ("i8", "Int8", -128, 127),
    ("i16", "Int16", -3, 3),
    ("i32", "Int32", -2_000_000_000, 2_000_000_000),
    ("i64", "Int64", i64::MIN / 4, i64::MAX / 4),
    ("u8", "UInt8", 0, 255),
    ("u16", "UInt16", 0, 65_535),
    ("u32", "UInt32", 0, 4_294_967_295),
    ("u64", "UInt64", 0, i64::MAX),
    ("f16", "Float16", -99, 99),
    ("f32", "Float32", -999, 999),
    ("f64", "Float64", -9999, 9999),
    ("small_decimal", "Decimal128(9, 2)", -9999, 9999),
    ("large_decimal", "Decimal128(30, 4)", -999_999_999, 999_999_999),
    ("huge_decimal", "Decimal256(50, 1)", -9999, 9999),
    ("day", "Date32", -5000, 25_000),
    ("clock", "Time64(µs)", 0, 86_399_999_999),
    ("moment", "Timestamp(ms)", 0, 2_000_000_000_000),
    ("instant", "Timestamp(ns, \"UTC\")", 0, 2_000_000_000_000_000_000),
    ("span", "Duration(ms)", -99_999, 99_999),
    ("word", "Utf8", 0, 20),
    ("phrase", "LargeUtf8", 0, 999_999),
    ("category", "Dictionary(Int16, Utf8)", 0, 300),
    ("blob", "Binary", 0, 9999),
    ("digest", "FixedSizeBinary(8)", 0, 9999),
];

/// Random for a third of the rows, ascending for a third and in runs for the rest, so that pruning
/// has something to do. NULLs come singly and by the page.
fn flat_column(rng: &mut StdRng, type_name: &str, low: i64, high: i64) -> ArrayRef {
    let mut numbers: Vec<i64> = (0..ROWS).map(|_| rng.random_range(low..=high)).collect();
    numbers[ROWS / 3..2 * ROWS / 3].sort();
    (2 * ROWS / 3..ROWS).for_each(|row| numbers[row] = numbers[row / 300 * 300]);
    let data_type: DataType = type_name.parse().unwrap();
    let text = |n: &i64| {
        format!(
            "{}{n}{}",
            ["a", "é", "Z", ""][*n as usize % 4],
            " and so on".repeat(*n as usize % 9)
        )
    };
    let source: ArrayRef = match &data_type {
        DataType::UInt64 => {
            Arc::new(UInt64Array::from_iter_values(numbers.iter().map(|n| *n as u64 * 2)))
        }
        DataType::Date32 => {
            Arc::new(Int32Array::from_iter_values(numbers.iter().map(|n| *n as i32)))
        }
        DataType::FixedSizeBinary(_) => {
            Arc::new(BinaryArray::from_iter_values(numbers.iter().map(|n| n.to_le_bytes())))
        }
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Dictionary(..) | DataType::Binary => {
            Arc::new(StringArray::from_iter_values(numbers.iter().map(text)))
        }
        float if float.is_floating() => {
            let mut values: Vec<f64> = numbers.iter().map(|n| *n as f64 / 4.0).collect();
            for odd in [f64::NAN, f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, 0.0] {
                values[rng.random_range(0..ROWS)] = odd;
            }
            Arc::new(Float64Array::from(values))
        }
        _ => Arc::new(Int64Array::from(numbers)),
    };
    let gap = rng.random_range(0..ROWS);
    let is_null = (0..ROWS).map(|row| {
        Some((gap..gap + 450).contains(&row) || (row < ROWS / 2 && rng.random_ratio(1, 15)))
    });
    cast(&nullif(&source, &is_null.collect()).unwrap(), &data_type).unwrap()
}

pub(super) fn table(rng: &mut StdRng) -> RecordBatch {
    let mut columns =
        vec![("id", Arc::new(Int64Array::from_iter_values(0..ROWS as i64)) as ArrayRef)];
    columns.extend(
        FLAT.map(|(name, type_name, low, high)| (name, flat_column(rng, type_name, low, high))),
    );
    let list = (0..ROWS).map(|row| {
        (row % 11 > 0)
            .then(|| (0..row % 4).map(|_| Some(rng.random_range(0..50))).collect::<Vec<_>>())
    });
    columns.push(("items", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(list))));
    // In memory, DataFusion would read the fields of a NULL struct as whatever lies beneath it.
    let no_pair = BooleanArray::from_iter((0..ROWS).map(|row| Some(row % 13 == 0)));
    let children = ["Int32", "Utf8"]
        .map(|name| nullif(&flat_column(rng, name, 0, 99), &no_pair).unwrap())
        .to_vec();
    let fields =
        vec![Field::new("x", DataType::Int32, true), Field::new("y", DataType::Utf8, true)];
    columns.push((
        "pair",
        Arc::new(StructArray::new(
            fields.into(),
            children,
            Some((0..ROWS).map(|row| row % 13 > 0).collect()),
        )),
    ));
    let mut tags = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    for row in 0..ROWS {
        for key in &["j", "k"][..row % 3] {
            tags.keys().append_value(key);
            tags.values().append_value(rng.random_range(0..9));
        }
        tags.append(true).unwrap();
    }
    columns.push(("tags", Arc::new(tags.finish())));
    RecordBatch::try_from_iter(columns).unwrap()
}

/// One file with page indexes, Bloom filters and dictionaries that fill up, and one with none.
pub(super) fn files(table: &RecordBatch) -> [Vec<u8>; 2] {
    let indexed = WriterProperties::builder()
        .set_max_row_group_row_count(Some(2000))
        .set_write_batch_size(200)
        .set_data_page_row_count_limit(200)
        .set_dictionary_page_size_limit(8000)
        .set_bloom_filter_enabled(true);
    let plain = WriterProperties::builder()
        .set_writer_version(WriterVersion::PARQUET_2_0)
        .set_compression(Compression::SNAPPY)
        .set_dictionary_page_size_limit(1000)
        .set_write_batch_size(200)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    [parquet(&table.slice(0, 5000), indexed), parquet(&table.slice(5000, 1000), plain)]
}

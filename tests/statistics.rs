//! Footers whose statistics would mislead a reader that trusted them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int32Array, RecordBatch, StringArray, UInt32Array};
use bytes::Bytes;
use parquet::file::metadata::{ParquetMetaDataReader, ParquetMetaDataWriter};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::statistics::Statistics;

use crate::support::server::{Server, query};
use crate::support::{parquet, rows};

/// A file of one column `c`, with other statistics in its footer if they are given.
fn file(column: ArrayRef, statistics: Option<Statistics>) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter_with_nullable([("c", column, true)]).unwrap();
    let Some(statistics) = statistics else { return parquet(&batch, WriterProperties::builder()) };
    let properties = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::None)
        .set_offset_index_disabled(true);
    let file = Bytes::from(parquet(&batch, properties));
    let mut metadata = ParquetMetaDataReader::new().parse_and_finish(&file).unwrap().into_builder();
    let group = metadata.take_row_groups().remove(0);
    let chunk = group.column(0).clone().into_builder().set_statistics(statistics).build().unwrap();
    let (start, len) = chunk.byte_range();
    let metadata = metadata
        .add_row_group(group.into_builder().set_column_metadata(vec![chunk]).build().unwrap())
        .build();
    let mut rewritten = file[..(start + len) as usize].to_vec();
    ParquetMetaDataWriter::new(&mut rewritten, &metadata).finish().unwrap();
    rewritten
}

async fn check(file: Vec<u8>, cases: &[(&str, &str)]) {
    let server = Server::start(&[]);
    server.put("t", "file", "auto", &file).await;
    for (mode, client) in server.in_every_mode().await {
        for (sql, expected) in cases {
            assert_eq!(
                rows(&query(&client, sql).await.unwrap()).concat().join(" "),
                *expected,
                "{sql} with pushdown {mode}"
            );
        }
    }
}

#[tokio::test]
async fn nan_is_above_the_maximum() {
    let cases = [
        ("select c from t where c > 5", "NaN"),
        ("select c from t where c <> 1", "NaN"),
        ("select max(c) from t", "NaN"),
    ];
    check(file(Arc::new(Float64Array::from(vec![1.0, f64::NAN, 1.0])), None), &cases).await;
}

#[tokio::test]
async fn old_signed_bounds_of_strings() {
    // As signed bytes, the first byte of é sorts below z.
    let signed = Statistics::byte_array(Some("aé".into()), Some("b".into()), None, Some(0), true);
    let cases = [
        ("select c from t where c = 'az'", "az"),
        ("select c from t where c < 'a~'", "az"),
        ("select min(c) from t", "az"),
    ];
    check(file(Arc::new(StringArray::from(vec!["aé", "az", "b"])), Some(signed)), &cases).await;
}

#[tokio::test]
async fn old_signed_bounds_of_unsigned_integers() {
    let column = || Arc::new(UInt32Array::from(vec![1, 3_000_000_000, 7]));
    let signed = Statistics::int32(Some(3_000_000_000u32 as i32), Some(7), None, Some(0), true);
    let cases = [
        ("select c from t where c > 2147483648", "3000000000"),
        ("select c from t where c < 5", "1"),
    ];
    check(file(column(), Some(signed)), &cases).await;
    check(file(column(), None), &cases).await;
}

#[tokio::test]
async fn a_footer_without_null_counts() {
    let no_count = Statistics::int32(Some(1), Some(2), None, None, false);
    let cases = [
        ("select count(*) from t where c is null", "1"),
        ("select count(c) from t", "2"),
        ("select c from t order by c nulls first limit 2", "NULL 1"),
    ];
    check(file(Arc::new(Int32Array::from(vec![Some(2), None, Some(1)])), Some(no_count)), &cases)
        .await;
}

#[tokio::test]
async fn truncated_bounds_are_not_values() {
    let (low, high) = ("a".repeat(100), "z".repeat(100));
    let (bounds, equal) = (format!("{low} {high}"), format!("select c from t where c = '{high}'"));
    let cases = [("select min(c), max(c) from t", bounds.as_str()), (&equal, &high)];
    check(file(Arc::new(StringArray::from(vec![&low[..], &high])), None), &cases).await;
}

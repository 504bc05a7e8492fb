//! Runs each `tests/sql/*.slt` against a server of its own, in every pushdown mode.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray, TimestampMillisecondArray};
use async_trait::async_trait;
use facstore_client::{Client, Error};
use parquet::file::properties::WriterProperties;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::server::{Server, query};
use crate::support::{parquet, rows};

struct Connection(Client);

#[async_trait]
impl AsyncDB for Connection {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        Ok(DBOutput::Rows { types: Vec::new(), rows: rows(&query(&self.0, sql).await?) })
    }

    async fn shutdown(&mut self) {}
}

/// The table `t`, in two row groups. `a` and `b` have every pair of 0, 1 and NULL.
fn sample() -> Vec<u8> {
    let value = |n: i32| (n < 2).then_some(n);
    let columns: [(&str, ArrayRef); 5] = [
        ("id", Arc::new(Int32Array::from_iter_values(1..=9))),
        ("a", Arc::new(Int32Array::from_iter((0..9).map(|row| value(row / 3))))),
        ("b", Arc::new(Int32Array::from_iter((0..9).map(|row| value(row % 3))))),
        ("s", Arc::new(StringArray::from(vec!["1", "2", "x", "4", "y", "6", "7", "z", "9"]))),
        (
            "at",
            Arc::new(TimestampMillisecondArray::from_iter_values(
                (0..9).map(|hour| hour * 3_600_000),
            )),
        ),
    ];
    parquet(
        &RecordBatch::try_from_iter(columns).unwrap(),
        WriterProperties::builder().set_max_row_group_row_count(Some(5)),
    )
}

#[tokio::test]
async fn sql_files() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sql")).unwrap();
    for path in folder.map(|entry| entry.unwrap().path()) {
        let server = Server::start(&[]);
        server.put("t", "sample", "chunks", &sample()).await;
        for (mode, client) in server.in_every_mode().await {
            let mut runner = Runner::new(|| std::future::ready(Ok(Connection(client.clone()))));
            runner
                .run_file_async(&path)
                .await
                .unwrap_or_else(|error| panic!("with pushdown {mode}: {}", error.display(false)));
        }
    }
}

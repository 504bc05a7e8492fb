//! The real binary, serving an embedded store.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use arrow::array::RecordBatch;
use facstore_client::Client;
use facstore_client::protocol::{Put, Stored};
use futures::TryStreamExt;
use tempfile::TempDir;

pub(crate) struct Server {
    process: Child,
    pub(crate) url: String,
    /// Empty without `--s3-listen`.
    pub(crate) s3_url: String,
    pub(crate) data: TempDir,
}

impl Server {
    pub(crate) fn start(flags: &[&str]) -> Self {
        let data = tempfile::tempdir().unwrap();
        let mut process = Command::new(env!("CARGO_BIN_EXE_facstore"))
            .args(["serve", "--listen", "127.0.0.1:0", "--log", "error", "--data"])
            .arg(data.path())
            .args(flags)
            .env_clear()
            .env("FACSTORE_CLUSTER_SECRET", "a secret that only the test's nodes know")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut last_word = || {
            let line = lines.next().transpose().unwrap().unwrap_or_default();
            line.split_whitespace().last().unwrap_or_default().to_owned()
        };
        let url = last_word();
        let s3_url = if flags.contains(&"--s3-listen") { last_word() } else { String::new() };
        Self { process, url, s3_url, data }
    }

    pub(crate) async fn connect(&self) -> Client {
        Client::connect(&self.url).await.unwrap()
    }

    /// A connection in each pushdown mode.
    pub(crate) async fn in_every_mode(&self) -> Vec<(&'static str, Client)> {
        let mut clients = Vec::new();
        for mode in ["auto", "always", "never"] {
            let client = self.connect().await;
            query(&client, &format!("set facstore.pushdown = '{mode}'")).await.unwrap();
            clients.push((mode, client));
        }
        clients
    }

    pub(crate) async fn put(&self, table: &str, name: &str, layout: &str, file: &[u8]) -> Stored {
        let mut put = Put::in_table(table, name);
        put.layout = Some(layout.into());
        self.connect().await.put(&put, file, |_| ()).await.unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

pub(crate) async fn query(client: &Client, sql: &str) -> facstore_client::Result<Vec<RecordBatch>> {
    client.sql(sql).await?.batches.try_collect().await
}

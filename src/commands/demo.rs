//! `facstore demo`: a real server, driven through its own client.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, Int64Type};
use facstore_client::{Client, protocol};
use futures::TryStreamExt;
use indicatif::HumanBytes;

use super::listening::{bind, stop_signal};
use super::serve::start;
use super::{objects, reports, sample_data, say};
use crate::arguments::{Demo, Format};
use crate::{progress, rows};

const CONSOLE_ADDRESS: &str = "127.0.0.1:50080";
const QUERY: &str = "\
select l_returnflag, count(*) as items, sum(l_extendedprice) as revenue, max(length(l_comment)) as longest_comment
from lineitem
where l_shipdate between date '1995-06-05' and date '1995-06-28'
group by l_returnflag order by l_returnflag";

pub(super) async fn run(Demo { scale, exit, data, mut server }: Demo) -> Result<()> {
    let stop = stop_signal()?;
    let scratch = tempfile::Builder::new().prefix("facstore-demo-").tempdir()?;
    let data = data.unwrap_or_else(|| scratch.path().join("store"));
    ensure!(
        server.users.is_none() && server.tls_cert.is_none(),
        "the demo has no logins or TLS; use `facstore serve` for those"
    );
    if server.http_listen.is_none() && !exit {
        let is_free = bind(CONSOLE_ADDRESS).await.is_ok();
        server.http_listen = Some(if is_free { CONSOLE_ADDRESS } else { "127.0.0.1:0" }.into());
    }
    let (urls, serving) = start(&data, &server, None, stop).await?;
    let demonstration = async {
        let client = Client::connect(&urls.flight).await?;
        load(&client, scale, scratch.path()).await?;
        compare(&client).await?;
        if !exit {
            say(how_to_connect(&urls.flight) + &urls.others + "\nPress Ctrl-C to stop.")?;
            std::future::pending::<()>().await;
        }
        Ok(())
    };
    tokio::select! {
        served = serving => served,
        shown = demonstration => shown,
    }
}

async fn load(client: &Client, scale: f64, scratch: &Path) -> Result<()> {
    say(format!(
        "Storing TPC-H at scale factor {scale} with code {}:",
        client.status().await?.code
    ))?;
    for (table, generator) in sample_data::TABLES {
        // A name of its own, and a check, so that the demo never touches a user's table in --data.
        let (name, prefix) = (format!("demo-{table}.parquet"), format!("public/{table}/"));
        let is_ours =
            |object: &protocol::ObjectInfo| object.key.strip_prefix(&prefix) == Some(&name);
        ensure!(
            client.list(&prefix).await?.iter().all(is_ours),
            "this store already has a table {table}; use another --data"
        );
        let path = scratch.join(&name);
        let spinner = progress::spinner(&format!("generating {table}"));
        let target = path.clone();
        tokio::task::spawn_blocking(move || sample_data::write(generator, scale, &target))
            .await??;
        drop(spinner);
        let mut request = protocol::Put::in_table(table, name);
        request.replace = true;
        say(format!("  {}", reports::stored(&objects::put_file(client, &path, &request).await?)))?;
        std::fs::remove_file(path)?;
    }
    Ok(())
}

async fn compare(client: &Client) -> Result<()> {
    say(format!("\n{QUERY};\n"))?;
    rows::print(client.sql(QUERY).await?, Format::Table).await?;
    let mut measured = Vec::new();
    for mode in ["never", "auto"] {
        client.sql(&format!("set facstore.pushdown = '{mode}'")).await?;
        collect(client, QUERY).await?;
        let last = "select bytes_moved, duration_ms from system.queries where state = 'finished' order by id desc limit 1";
        let figures =
            collect(client, last).await?.pop().context("the query is not in system.queries")?;
        let moved = figures.column(0).as_primitive::<Int64Type>().value(0) as u64;
        measured.push((mode, moved, figures.column(1).as_primitive::<Float64Type>().value(0)));
    }
    let row = |(mode, moved, ms): &(&str, u64, f64)| {
        vec![mode.to_string(), HumanBytes(*moved).to_string(), format!("{ms:.1} ms")]
    };
    say(format!(
        "\n{}",
        reports::columns(&["PUSHDOWN", "BYTES MOVED", "TIME"], measured.iter().map(row))
    ))?;
    let (without, with) = (measured[0].1, measured[1].1);
    say(format!(
        "\nPushdown saved {} between nodes: {:.1}x fewer bytes.",
        HumanBytes(without.saturating_sub(with)),
        without as f64 / with as f64
    ))
}

async fn collect(client: &Client, sql: &str) -> Result<Vec<RecordBatch>> {
    Ok(client.sql(sql).await?.batches.try_collect().await?)
}

fn how_to_connect(url: &str) -> String {
    let address = url.trim_start_matches("grpc://");
    format!(
        "\nfacstore is listening on {url}\n  \
         shell  facstore sql --server {url}\n  \
         ADBC   adbc_driver_flightsql.dbapi.connect(\"{url}\")\n  \
         JDBC   jdbc:arrow-flight-sql://{address}?useEncryption=false"
    )
}

//! Random queries over every column type, against DataFusion on the same rows in memory.
//!
//! `QUERIES` sets how many and `QUERY_SEED` their seed.

mod generator;
mod table;

use std::time::Duration;

use datafusion::prelude::{SessionConfig, SessionContext};
use facstore_client::Client;
use facstore_client::protocol::{Optimize, Put};
use rand::prelude::*;

use crate::support::cluster::Cluster;
use crate::support::server::{Server, query};
use crate::support::{rows, setting};
use generator::{Generator, KEYS};

/// Keeps the few rows from being cut up to save space.
const FLAGS: [&str; 2] = ["--budget", "500%"];

/// Holds each answer of each connection and layout against the oracle's. `fail_nodes` is called
/// with three quarters done, after a check that the counters in `used` have all counted something.
/// If told to `optimize`, it keeps changing the dimensions and the files until then.
async fn check(
    server: &Server,
    (layouts, settings): (&[&str], &[&str]),
    (seed, count): (u64, u64),
    (used, optimize): (&[&str], bool),
    mut fail_nodes: impl FnMut(),
) {
    let mut rng = StdRng::seed_from_u64(seed);
    let table = table::table(&mut rng);
    let no_run_time_filters =
        SessionConfig::new().set_bool("datafusion.optimizer.enable_dynamic_filter_pushdown", false);
    let oracle = SessionContext::new_with_config(no_run_time_filters);
    oracle.register_batch("t", table.clone()).unwrap();
    let files = table::files(&table);
    for (name, file) in ["1", "2"].iter().zip(&files) {
        for layout in layouts {
            assert_eq!(
                server.put(&format!("{layout}.t"), name, layout, file).await.layout,
                *layout
            );
        }
    }
    let mut clients = Vec::new();
    for of_client in settings {
        let client = server.connect().await;
        for setting in of_client.split(", ") {
            query(&client, &format!("set facstore.{setting}")).await.unwrap();
        }
        clients.push((of_client, client));
    }

    let mut generator = Generator::new(rng, &table);
    let (mut partial_answers, mut last_takeover) = (0, 0);
    for number in 0..count {
        if number == count * 3 / 4 {
            for counter in used {
                let total = of_past_queries(&clients[0].1, &format!("sum({counter})")).await;
                assert!(total > 0, "{counter}");
            }
            fail_nodes();
        }
        if optimize && number % 15 == 0 && number < count * 3 / 4 {
            generator.keys =
                optimize_anew(&clients[0].1, &files[1], seed * 1000 + number / 15).await;
        }
        let (sql, is_ordered) = generator.query(number);
        let in_order = |batches: Vec<_>| {
            let mut rows = rows(&batches);
            if !is_ordered {
                rows.sort();
            }
            rows
        };
        let expected = oracle.sql(&sql.replace("{t}", "t")).await.expect(&sql).collect().await;
        let expected = in_order(expected.expect(&sql));
        partial_answers += u64::from((1..table::ROWS).contains(&expected.len()));
        // A failed task must not hide behind the coordinator, which takes it over. It also takes
        // over from a node that is late, as on a busy machine, but that does not last.
        for attempt in 0.. {
            for (layout, (settings, client)) in
                layouts.iter().flat_map(|layout| clients.iter().map(move |client| (layout, client)))
            {
                let sql = format!("{} -- {settings}", sql.replace("{t}", &format!("{layout}.t")));
                let found = in_order(query(client, &sql).await.expect(&sql));
                let first_difference = found.iter().zip(&expected).find(|(a, b)| a != b);
                assert!(
                    found == expected,
                    "QUERY_SEED={seed}: {} rows against {}, with {first_difference:?}, from {sql}",
                    found.len(),
                    expected.len()
                );
            }
            if number >= count * 3 / 4 || !has_new_takeover(&clients[0].1, &mut last_takeover).await
            {
                break;
            }
            assert!(attempt < 30, "QUERY_SEED={seed}: tasks are always taken over: {sql}");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
    assert!(partial_answers > count / 2);
}

/// Returns the dimensions that can be keys. The second file is replaced, and then folded in or not.
async fn optimize_anew(client: &Client, second_file: &[u8], round: u64) -> Vec<&'static str> {
    let mut rng = StdRng::seed_from_u64(round);
    let keys: Vec<_> = KEYS.choose_multiple(&mut rng, 1 + round as usize % 2).copied().collect();
    let other =
        ["f32", "f64", "phrase", "clock", "instant", "huge_decimal"].choose(&mut rng).unwrap();
    let mut request = Optimize::default();
    (request.table, request.super_extent_bytes) = ("auto.t".into(), Some(1));
    request.dimensions = keys.iter().chain([other]).map(ToString::to_string).collect();
    client.upkeep(&request, |_, _| ()).await.unwrap();
    let mut put = Put::in_table("auto.t", "2");
    put.replace = true;
    client.put(&put, second_file, |_| ()).await.unwrap();
    if !round.is_multiple_of(3) {
        client.upkeep(&request, |_, _| ()).await.unwrap();
    }
    keys
}

async fn of_past_queries(client: &Client, aggregate: &str) -> u64 {
    let sql = format!("select coalesce({aggregate}, 0) from system.queries");
    rows(&query(client, &sql).await.unwrap()).concat().concat().parse().unwrap()
}

/// `last` is the id of the last query known to have had a task taken over.
async fn has_new_takeover(client: &Client, last: &mut u64) -> bool {
    let id = of_past_queries(client, "max(case when tasks_taken_over > 0 then id end)").await;
    std::mem::replace(last, id) < id
}

const SCAN_COUNTERS: [&str; 6] = [
    "chunks_pruned",
    "chunks_filtered",
    "chunks_projected_remotely",
    "chunks_fetched",
    "chunks_aggregated",
    "cache_hits",
];

#[tokio::test(flavor = "multi_thread")]
async fn an_embedded_store_agrees_with_memory_in_every_layout_and_mode() {
    let server = Server::start(&FLAGS);
    let settings =
        ["pushdown = 'auto'", "pushdown = 'always', cache = 'off'", "pushdown = 'never'"];
    let run = (setting("QUERY_SEED", 1), setting("QUERIES", 120));
    check(&server, (&["auto", "chunks", "fixed"], &settings), run, (&SCAN_COUNTERS, false), || {
        let directory = |node| server.data.path().join(format!("nodes/{node}"));
        (0..3).for_each(|node| std::fs::remove_dir_all(directory(node)).unwrap());
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_agrees_with_memory_also_with_three_nodes_killed() {
    let mut cluster = Cluster::start(&FLAGS);
    let coordinator = cluster.nodes.remove(0);
    let settings =
        ["distribute = 'always'", "pushdown = 'auto', cache = 'off'", "pushdown = 'always'"];
    let run = (setting("QUERY_SEED", 1) + 1, setting("QUERIES", 120));
    let used = [&SCAN_COUNTERS[..], &["stage_tasks"]].concat();
    check(&coordinator, (&["auto", "chunks"], &settings), run, (&used, false), || {
        drop(cluster.nodes.drain(..3))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_optimized_table_agrees_with_memory_through_writes_and_lost_nodes() {
    let server = Server::start(&FLAGS);
    let settings =
        ["copies = 'always'", "copies = 'always', pushdown = 'never'", "copies = 'auto'"];
    let run = (setting("QUERY_SEED", 1) + 2, setting("QUERIES", 120));
    check(&server, (&["auto"], &settings), run, (&["slices", "chunks_aggregated"], true), || {
        let directory = |node| server.data.path().join(format!("nodes/{node}"));
        [0, 4, 8].into_iter().for_each(|node| std::fs::remove_dir_all(directory(node)).unwrap());
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_optimized_table_in_a_cluster_agrees_too() {
    let mut cluster = Cluster::start(&FLAGS);
    let coordinator = cluster.nodes.remove(0);
    let settings = ["copies = 'always', distribute = 'always'", "copies = 'always', cache = 'off'"];
    let run = (setting("QUERY_SEED", 1) + 3, setting("QUERIES", 120));
    check(&coordinator, (&["auto"], &settings), run, (&["slices", "stage_tasks"], true), || {
        drop(cluster.nodes.drain(..2))
    })
    .await;
}

//! Runs the store's own placement code on simulated clusters. `bench/run simulate` calls it.

mod by_load;
mod nodes;
mod reads;
mod replay;
mod scans;

use std::collections::BTreeMap;
use std::process::ExitCode;

use facstore_placement::Request;

/// As many requests as ten coordinators remember.
const WINDOW: usize = 50_000;
const USAGE: &str =
    "usage: simulator scans | reads | planning NODES search|partitions|whole | replay";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["scans"] => Ok(scans::report()),
        ["reads"] => Ok(reads::report()),
        ["planning", nodes, how] => scans::time_planning(nodes, how).ok_or(USAGE.into()),
        ["replay"] => replay::report(std::io::stdin().lock()),
        _ => Err(USAGE.into()),
    };
    match outcome {
        Ok(rows) => {
            rows.iter().for_each(|row| println!("{}", row.join("\t")));
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

/// A table, with its header first.
type Rows = Vec<Vec<String>>;

fn row(cells: &[&dyn std::fmt::Display]) -> Vec<String> {
    cells.iter().map(ToString::to_string).collect()
}

fn percent_less(new: f64, old: f64) -> String {
    format!("{:.0}%", 100.0 * (1.0 - new / old))
}

fn merged(requests: impl IntoIterator<Item = Request>) -> Vec<Request> {
    let mut times = BTreeMap::new();
    for mut request in requests {
        request.reads.sort_unstable();
        *times.entry(request.reads).or_default() += request.times;
    }
    times.into_iter().map(|(reads, times)| Request { times, reads }).collect()
}

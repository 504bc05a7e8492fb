//! A real cluster's requests on the simulated nodes, to check one against the other.
//!
//! Each line of the input is a request: when it began, and then each task's node and seconds.

use std::io::BufRead;

use crate::nodes::{Latencies, Nodes, Task};
use crate::{Rows, row};

const MAX_NODES: usize = 1000;

fn parse(line: &str) -> Option<(f64, Vec<Task>)> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let seconds =
        |word: &str| word.parse().ok().filter(|seconds: &f64| (0.0..1e9).contains(seconds));
    let (began, tasks) = words.split_first().filter(|(_, tasks)| !tasks.is_empty())?;
    let task = |pair: &[&str]| {
        Some((pair[0].parse().ok().filter(|node| *node < MAX_NODES)?, seconds(pair.get(1)?)?))
    };
    Some((seconds(began)?, tasks.chunks(2).map(task).collect::<Option<_>>()?))
}

pub(crate) fn report(input: impl BufRead) -> Result<Rows, String> {
    let (mut nodes, mut latencies) = (Nodes::new(MAX_NODES, 1), Vec::new());
    for line in input.lines() {
        let line = line.map_err(|error| error.to_string())?;
        let (began, tasks) = parse(&line).ok_or(format!("{line:?} is not a request"))?;
        latencies.extend(std::iter::from_fn(|| nodes.run(began.max(nodes.now))));
        nodes.submit(&tasks);
    }
    latencies.extend(std::iter::from_fn(|| nodes.run(f64::MAX)));
    if latencies.is_empty() {
        return Err("there are no requests on the input".into());
    }
    let Latencies { mean, p99 } = Latencies::of(latencies);
    Ok(vec![row(&[&"mean", &"p99"]), row(&[&mean, &p99])])
}

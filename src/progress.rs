//! Progress bars. They draw on standard error, and only if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const TICK: Duration = Duration::from_millis(120);

/// For `total` bytes, if that is known.
pub(crate) fn bytes(label: &str, total: Option<u64>) -> ProgressBar {
    match total {
        Some(_) => {
            bar(label, total, "{spinner} {msg} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec}")
        }
        None => bar(label, total, "{spinner} {msg} {bytes} {bytes_per_sec}"),
    }
}

pub(crate) fn steps(label: &str) -> ProgressBar {
    bar(label, None, "{spinner} {msg} [{wide_bar}] {pos}/{len} {elapsed}")
}

pub(crate) fn spinner(label: &str) -> ProgressBar {
    bar(label, None, "{spinner} {msg} {elapsed}")
}

fn bar(label: &str, total: Option<u64>, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).expect("a valid template").progress_chars("=> ");
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar
        .with_style(style)
        .with_message(crate::text::printable(label))
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(TICK);
    bar
}

//! The log, on standard error.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

use crate::arguments::{Cli, LogFormat};

pub(crate) fn start(cli: &Cli) -> anyhow::Result<()> {
    let wanted = EnvFilter::try_new(cli.log.as_deref().unwrap_or(cli.command.default_log()))?;
    // Below this level, HTTP libraries log headers, and so passwords and tokens. `s3s` logs whole
    // requests, and takes each missing key for an error.
    let is_safe = filter_fn(|event| {
        let is_quiet = *event.level() <= tracing::Level::INFO && !event.target().starts_with("s3s");
        event.target().starts_with("facstore") || is_quiet
    });
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match cli.log_format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(wanted).with(is_safe).with(lines).init();
    Ok(())
}

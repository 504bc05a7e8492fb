//! The `facstore` binary: arguments, configuration and wiring.

mod arguments;
mod commands;
mod configuration;
mod progress;
mod rows;
mod text;

use std::io::{ErrorKind, IsTerminal};
use std::process::ExitCode;

use tracing_subscriber::EnvFilter;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads our output has seen enough, as `head` does.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> anyhow::Result<()> {
    let cli = configuration::parse()?;
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_new(
            cli.log.as_deref().unwrap_or(cli.command.default_log()),
        )?)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .init();
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(commands::run(cli.command));
    // Waiting could hang on a read from the terminal or from a dead disk.
    runtime.shutdown_background();
    outcome
}

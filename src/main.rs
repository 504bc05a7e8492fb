//! The `facstore` binary: arguments, configuration and wiring.

mod arguments;
mod commands;
mod configuration;
mod progress;
mod rows;
mod text;

use std::io::{ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

/// The system allocator hands large buffers back to the kernel, and pays page faults for each new one.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Nodes decode and evaluate expressions recursively.
const STACK_BYTES: usize = 16 << 20;

fn main() -> ExitCode {
    // Before any code that could use what the CPU lacks.
    if let Err(problem) = facstore_codec::check_cpu() {
        let _ = std::io::stderr().write_all(problem.as_bytes());
        return ExitCode::FAILURE;
    }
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

#[inline(never)]
fn run() -> anyhow::Result<()> {
    let cli = configuration::parse()?;
    let wanted = EnvFilter::try_new(cli.log.as_deref().unwrap_or(cli.command.default_log()))?;
    // Below this level, HTTP libraries log headers, and so passwords and tokens. `s3s` logs whole
    // requests, and takes each missing key for an error.
    let is_safe = filter_fn(|event| {
        let is_quiet = *event.level() <= tracing::Level::INFO && !event.target().starts_with("s3s");
        event.target().starts_with("facstore") || is_quiet
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false);
    tracing_subscriber::registry().with(wanted).with(is_safe).with(lines).init();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(commands::run(cli.command));
    // Waiting could hang on a read from the terminal or from a dead disk.
    runtime.shutdown_background();
    outcome
}

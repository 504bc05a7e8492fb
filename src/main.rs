//! The `facstore` binary: arguments, configuration and wiring.

mod arguments;
mod commands;
mod configuration;
mod logging;
mod progress;
mod rows;
mod text;

use std::io::Write;
use std::process::ExitCode;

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
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[inline(never)]
fn run() -> anyhow::Result<()> {
    let cli = configuration::parse()?;
    logging::start(&cli)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(commands::run(cli.command));
    // Waiting could hang on a read from the terminal or from a dead disk.
    runtime.shutdown_background();
    outcome
}

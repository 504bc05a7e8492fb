//! `facstore sql`: statements from an argument, a pipe or a terminal.

use std::io::{IsTerminal, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use facstore_client::Client;
use facstore_physical::split_statements;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use crate::arguments::{Format, Sql};
use crate::{rows, text};

const HISTORY_FILE: &str = ".facstore_history";
const HISTORY_ENTRIES: usize = 1000;

pub(super) async fn run(Sql { sql, format, connection }: Sql) -> Result<()> {
    let client = connection.open().await?;
    let script = match sql {
        Some(script) => script,
        None if std::io::stdin().is_terminal() => return interact(&client, format).await,
        None => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            text::decode(bytes).context("in standard input")?
        }
    };
    let (statements, last) = split_statements(&script);
    for statement in statements.into_iter().chain(Some(last).filter(|last| !last.is_empty())) {
        super::unless_unread(rows::print(client.sql(statement).await?, format).await.map(drop))?;
    }
    Ok(())
}

async fn interact(client: &Client, format: Format) -> Result<()> {
    let mut editor = DefaultEditor::with_config(
        rustyline::Config::builder().max_history_size(HISTORY_ENTRIES)?.build(),
    )?;
    let history = history_file().filter(|path| editor.load_history(path).is_ok());
    eprintln!("End each statement with a semicolon. Ctrl-C cancels one, and Ctrl-D or \\q leaves.");
    let mut typed = String::new();
    loop {
        let prompt = if typed.is_empty() { "facstore> " } else { "     ...> " };
        match tokio::task::block_in_place(|| editor.readline(prompt)) {
            Ok(line)
                if typed.is_empty()
                    && ["\\q", "exit", "quit"].contains(&line.trim().trim_end_matches(';')) =>
            {
                break;
            }
            Ok(line) => typed += &(line + "\n"),
            Err(ReadlineError::Interrupted) => typed.clear(),
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(error.into()),
        }
        let (statements, unfinished) = split_statements(&typed);
        for statement in statements {
            editor.add_history_entry(format!("{statement};"))?;
            if let Some(Err(error)) = history.as_ref().map(|path| editor.append_history(path)) {
                tracing::warn!("cannot save the history: {error}");
            }
            if !run_interruptibly(client, statement, format).await {
                break;
            }
        }
        typed = unfinished.to_owned();
    }
    Ok(())
}

/// Says whether the statement ran to its end.
async fn run_interruptibly(client: &Client, statement: &str, format: Format) -> bool {
    let started = Instant::now();
    let running = async {
        let result = client.sql(statement).await?;
        let changed = result.changed_rows;
        anyhow::Ok((rows::print(result, format).await?, changed))
    };
    let outcome = tokio::select! {
        biased;
        _ = tokio::signal::ctrl_c() => Err("cancelled".to_owned()),
        outcome = running => outcome.map_err(|error| format!("error: {error:#}")),
    };
    let seconds = started.elapsed().as_secs_f64();
    match &outcome {
        Ok((1, None)) => eprintln!("1 row in {seconds:.3} s"),
        Ok((rows, None)) => eprintln!("{rows} rows in {seconds:.3} s"),
        Ok((_, Some(0))) => eprintln!("done in {seconds:.3} s"),
        Ok((_, Some(rows))) => eprintln!("changed {rows} in {seconds:.3} s"),
        Err(message) => eprintln!("{message}"),
    }
    outcome.is_ok()
}

/// Created readable by its owner only, since queries can hold private values.
fn history_file() -> Option<PathBuf> {
    let path = std::env::home_dir()?.join(HISTORY_FILE);
    std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(&path).ok().map(|_| path)
}

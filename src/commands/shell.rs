//! `facstore sql`: statements from an argument, a pipe or a terminal.

use std::io::{IsTerminal, Read};
use std::time::Instant;

use anyhow::{Context, Result};
use facstore_client::Client;
use facstore_physical::split_statements;

use crate::arguments::{Format, Sql};
use crate::{rows, text};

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
        rows::print(client.sql(statement).await?, format).await?;
    }
    Ok(())
}

async fn interact(client: &Client, format: Format) -> Result<()> {
    eprintln!("End each statement with a semicolon. Ctrl-C cancels one, and Ctrl-D leaves.");
    let mut typed = String::new();
    loop {
        eprint!("{}", if typed.is_empty() { "facstore> " } else { "     ...> " });
        if tokio::task::block_in_place(|| std::io::stdin().read_line(&mut typed))? == 0 {
            return Ok(());
        }
        let (statements, unfinished) = split_statements(&typed);
        for statement in statements {
            if !run_interruptibly(client, statement, format).await {
                break;
            }
        }
        typed = unfinished.to_owned();
    }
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

//! What each command does.

mod cluster;
mod demo;
mod limits;
mod listening;
mod objects;
mod optimize;
mod reports;
mod s3;
mod sample_data;
mod serve;
mod shell;
mod storage;
mod tls;
mod upkeep;
mod users;

use std::io::{ErrorKind, Write};

use anyhow::Result;
use clap::CommandFactory;
use facstore_client::Client;

use crate::arguments::{Cli, Command, Connection, Report};

pub(crate) async fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(demo) => demo::run(*demo).await,
        Command::Serve(serve) => serve::run(*serve).await,
        Command::Put(put) => objects::put(put).await,
        Command::Get(get) => objects::get(get).await,
        Command::Sql(sql) => shell::run(sql).await,
        Command::Compact { table, report } => upkeep::compact(table, report).await,
        Command::Optimize(command) => optimize::run(command).await,
        Command::User(command) => users::run(command),
        Command::Scrub(report) => upkeep::scrub(report).await,
        Command::Repair(report) => upkeep::repair(report).await,
        Command::Drain { node, report } => upkeep::drain(node, report).await,
        Command::Rebalance { dry_run, report } => upkeep::rebalance(dry_run, report).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "facstore", &mut script);
            say(String::from_utf8(script)?.trim_end())
        }
        Command::Gc(report) => upkeep::gc(report).await,
        Command::Recover { accept_loss, report } => upkeep::recover(accept_loss, report).await,
        Command::Rm { keys, connection } => objects::remove(&keys, &connection).await,
        Command::Ls { prefix, report } => {
            let objects = report.connection.open().await?.list(&prefix.unwrap_or_default()).await?;
            report.print(&objects[..], reports::objects)
        }
        Command::Inspect { key, report } => {
            report.print(&report.connection.open().await?.inspect(&key).await?, reports::inspection)
        }
        Command::Status(report) => {
            report.print(&report.connection.open().await?.status().await?, reports::status)
        }
    }
}

impl Connection {
    async fn open(&self) -> Result<Client> {
        let authority = self.tls_ca.as_deref().map(tls::pem).transpose()?;
        let client = Client::connect_trusting(&self.server, authority.as_deref()).await?;
        if let Some(user) = &self.user {
            client
                .log_in(
                    user,
                    &self
                        .password
                        .clone()
                        .map_or_else(|| users::prompt("Password: ", "FACSTORE_PASSWORD"), Ok)?,
                )
                .await?;
        }
        Ok(client)
    }
}

impl Report {
    fn print<T: serde::Serialize + ?Sized>(
        &self,
        value: &T,
        as_text: impl Fn(&T) -> String,
    ) -> Result<()> {
        say(if self.json { serde_json::to_string_pretty(value)? } else { as_text(value) })
    }
}

/// Like `println!`, but the work goes on when the reader has gone.
fn say(text: impl AsRef<str>) -> Result<()> {
    let text = text.as_ref();
    if text.is_empty() {
        return Ok(());
    }
    // In one write, for a reader that leaves after the first line.
    unless_unread(std::io::stdout().write_all(format!("{text}\n").as_bytes()).map_err(Into::into))
}

/// It is no failure that whoever reads the output has seen enough, as `head` does.
fn unless_unread(written: Result<()>) -> Result<()> {
    let is_unread = |error: &std::io::Error| error.kind() == ErrorKind::BrokenPipe;
    match written {
        Err(error) if error.downcast_ref().is_some_and(is_unread) => Ok(()),
        other => other,
    }
}

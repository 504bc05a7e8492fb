//! `facstore user`: edits the users file, which a running server follows.

use std::io::{BufRead, IsTerminal};

use anyhow::{Context, Result, ensure};
use facstore_flight_server::Users;

use super::{reports, say};
use crate::arguments::{UserAction, UserCommand};

const NEW_PASSWORD: &str = "FACSTORE_NEW_PASSWORD";

pub(super) fn run(UserCommand { action, users, data, password }: UserCommand) -> Result<()> {
    let path = users.unwrap_or_else(|| data.join(super::serve::USERS_FILE));
    let edited = match action {
        UserAction::Add { name, role } => {
            let password = new_password(password)?;
            Users::edit(&path, |users| users.add(&name, role, &password))
        }
        UserAction::Password { name } => {
            let password = new_password(password)?;
            Users::edit(&path, |users| users.set_password(&name, &password))
        }
        UserAction::Role { name, role } => Users::edit(&path, |users| users.set_role(&name, role)),
        UserAction::Key { name } => {
            let added = Users::edit(&path, |users| users.add_s3_key(&name));
            let (access_key, secret) = added.with_context(|| path.display().to_string())?;
            return say(format!("AWS_ACCESS_KEY_ID={access_key}\nAWS_SECRET_ACCESS_KEY={secret}"));
        }
        UserAction::Revoke { access_key } => {
            Users::edit(&path, |users| users.remove_s3_key(&access_key))
        }
        UserAction::Rm { name } => Users::edit(&path, |users| users.remove(&name)),
        UserAction::Ls => {
            let users = Users::read(&path).with_context(|| path.display().to_string())?;
            return say(reports::columns(
                &["USER", "ROLE", "S3 KEYS"],
                users
                    .list()
                    .map(|(name, role, keys)| vec![name.into(), role.to_string(), keys.join(" ")]),
            ));
        }
    };
    edited.with_context(|| path.display().to_string())
}

fn new_password(given: Option<String>) -> Result<String> {
    if let Some(password) = given {
        return Ok(password);
    }
    if !std::io::stdin().is_terminal() {
        return std::io::stdin()
            .lock()
            .lines()
            .next()
            .context("give the password on standard input")?
            .map_err(Into::into);
    }
    let password = prompt("New password: ", NEW_PASSWORD)?;
    ensure!(prompt("Again: ", NEW_PASSWORD)? == password, "the two differ");
    Ok(password)
}

pub(super) fn prompt(question: &str, variable: &str) -> Result<String> {
    let terminal = console::Term::stderr();
    ensure!(terminal.is_term(), "set {variable}, as there is no terminal to ask on");
    terminal.write_str(question)?;
    Ok(terminal.read_secure_line()?)
}

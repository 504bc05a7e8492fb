//! Gives every flag a `FACSTORE_*` variable and a key in the configuration file.
//!
//! A flag beats its variable, which beats the file.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};

use crate::arguments::Cli;
use crate::text;

pub(crate) fn parse() -> Result<Cli> {
    let mut command = each_flag(Cli::command(), &mut |flag, name| {
        let flag = flag
            .env(format!("FACSTORE_{}", name.to_uppercase().replace('-', "_")))
            .hide_env_values(true);
        if matches!(flag.get_action(), ArgAction::SetTrue) {
            flag.value_parser(BoolishValueParser::new())
        } else {
            flag
        }
    });
    let mut matches = command.clone().get_matches();
    if let Some(path) = matches.get_one::<PathBuf>("config") {
        command =
            with_defaults_from(command, path).with_context(|| format!("in {}", path.display()))?;
        matches = command.get_matches();
    }
    Ok(Cli::from_arg_matches(&matches)?)
}

fn with_defaults_from(command: Command, path: &Path) -> Result<Command> {
    let table: toml::Table = text::decode(std::fs::read(path)?)?.parse()?;
    let mut settings = Vec::new();
    for (key, value) in table {
        let items = if let toml::Value::Array(items) = value { items } else { vec![value] };
        let texts = items.into_iter().map(|item| match item {
            toml::Value::String(text) => Ok(text),
            toml::Value::Table(_) | toml::Value::Array(_) => {
                bail!("{key} must be a plain value or a list; the file has no sections")
            }
            plain => Ok(plain.to_string()),
        });
        settings.push((key.replace('_', "-"), texts.collect::<Result<Vec<_>>>()?));
    }

    let mut known = BTreeSet::new();
    let mut problem = None;
    let command = each_flag(command, &mut |flag, name| {
        known.insert(name.to_owned());
        let Some((_, values)) = settings.iter().find(|(key, _)| key == name) else { return flag };
        if values.len() != 1 && !matches!(flag.get_action(), ArgAction::Append) {
            problem = Some(format!("{name} takes one value"));
        }
        // Tried here, so that the error names the file's key and not a flag that nobody typed.
        let alone = Command::new("")
            .no_binary_name(true)
            .arg(Arg::new(name.to_owned()).value_parser(flag.get_value_parser().clone()));
        if let Some(bad) =
            values.iter().find(|value| alone.clone().try_get_matches_from(["--", value]).is_err())
        {
            problem = Some(format!("{bad:?} is not a value for {name}"));
        }
        flag.default_values(values.clone()).hide_default_value(true)
    });
    if let Some((key, _)) = settings.iter().find(|(key, _)| !known.contains(key)) {
        let nearest = known
            .iter()
            .min_by_key(|name| strsim::damerau_levenshtein(key, name))
            .cloned()
            .unwrap_or_default();
        bail!("unknown key {key:?}; did you mean {nearest:?}?");
    }
    problem.map_or(Ok(command), |problem| bail!(problem))
}

fn each_flag(command: Command, change: &mut dyn FnMut(Arg, &str) -> Arg) -> Command {
    let command = command.mut_args(|flag| match flag.get_long().map(String::from) {
        Some(name) => change(flag, &name),
        None => flag,
    });
    command.mut_subcommands(|subcommand| each_flag(subcommand, change))
}

//! `optimize`.

use anyhow::Result;
use facstore_client::protocol::{self, OptimizeReport, Suggestion};
use indicatif::{HumanBytes, HumanCount};

use super::{reports, upkeep};
use crate::arguments::Optimize;
use crate::text::printable;

pub(super) async fn run(command: Optimize) -> Result<()> {
    let Optimize { table, dimensions, dry_run, undo, suggest, super_extent_size, report } = command;
    if suggest {
        let mut found = report.connection.open().await?.suggest().await?;
        if let Some(typed) = table {
            let name = facstore_catalog::TableName::parse(&typed)?.to_string().to_lowercase();
            found.retain(|each| each.table.to_lowercase() == name);
        }
        return report.print(&found[..], suggestions);
    }
    let mut request = protocol::Optimize::default();
    (request.table, request.dimensions) = (table.unwrap_or_default(), dimensions);
    (request.undo, request.super_extent_bytes) = (undo, super_extent_size);
    if dry_run || !(undo || report.json) {
        let mut trial = request.clone();
        trial.dry_run = true;
        upkeep::run("planning", trial, &report, cost).await?;
    }
    if !dry_run {
        upkeep::run("optimizing", request, &report, outcome).await?;
    }
    Ok(())
}

fn cost(plan: &OptimizeReport) -> String {
    format!(
        "The table takes {} with its parity, and its copies {}.\n\
         The copies will take about {}. Copies: {}. Rows to sort: {}. Super-extents: {}.",
        HumanBytes(plan.stored_bytes),
        HumanBytes(plan.copy_bytes_before),
        HumanBytes(plan.copy_bytes_after),
        plan.copies,
        HumanCount(plan.rows),
        plan.super_extents
    )
}

fn outcome(done: &OptimizeReport) -> String {
    match done.copies {
        0 => format!("Removed copies of {}.", HumanBytes(done.copy_bytes_before)),
        _ => format!("Done. The copies take {}.", HumanBytes(done.copy_bytes_after)),
    }
}

fn suggestions(found: &[Suggestion]) -> String {
    if found.is_empty() {
        return "No recent query on this node would gain from a dimension.".into();
    }
    let row = |each: &Suggestion| {
        let saved = HumanBytes(each.saved_bytes).to_string();
        vec![printable(&each.table), printable(&each.dimension), each.queries.to_string(), saved]
    };
    let mut text =
        reports::columns(&["TABLE", "DIMENSION", "QUERIES", "WOULD SAVE"], found.iter().map(row));
    text += "\n\nNext, in this order:";
    for of_table in found.chunk_by(|a, b| a.table == b.table) {
        let dimensions: Vec<&str> = of_table.iter().map(|each| each.dimension.as_str()).collect();
        let [table, dimensions] =
            [&of_table[0].table, &dimensions.join(",")].map(|text| for_shell(text));
        text += &format!("\n  facstore optimize {table} --dimensions {dimensions}");
    }
    text
}

fn for_shell(text: &str) -> String {
    match text.chars().all(|c| c.is_ascii_alphanumeric() || "_.,=".contains(c)) {
        true => text.into(),
        false => format!("'{}'", printable(text).replace('\'', r"'\''")),
    }
}

//! `compact`, `scrub`, `repair`, `drain`, `rebalance`, `gc` and `recover`.

use anyhow::{Result, bail};
use facstore_client::protocol::{
    Command, Compact, Drain, Gc, Rebalance, Recover, Repair, RepairReport, Scrub, Update,
};
use indicatif::HumanBytes;
use serde::Serialize;

use crate::arguments::Report;
use crate::progress;

pub(super) async fn run<R: Serialize>(
    label: &str,
    job: impl Command<Reply = Update<R>>,
    report: &Report,
    as_text: impl Fn(&R) -> String,
) -> Result<R> {
    let client = report.connection.open().await?;
    let bar = progress::steps(label);
    let outcome = client.upkeep(&job, |done, total| {
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        })
    });
    let outcome = outcome.await?;
    drop(bar);
    report.print(&outcome, as_text).map(|()| outcome)
}

pub(super) async fn compact(table: String, report: Report) -> Result<()> {
    let mut job = Compact::default();
    job.table = table;
    run("compacting", job, &report, |done| format!("Merged {} small objects.", done.merged_objects))
        .await
        .map(drop)
}

pub(super) async fn scrub(report: Report) -> Result<()> {
    let finding = run("scrubbing", Scrub::default(), &report, |found| {
        let mut text = format!(
            "Verified {} of {} objects: {} damaged blocks, {} damaged manifests.",
            HumanBytes(found.verified_bytes),
            found.objects,
            found.damaged_blocks,
            found.damaged_manifests
        );
        if found.unchecked_blocks > 0 {
            text +=
                &format!("\n{} blocks are on nodes that did not answer.", found.unchecked_blocks);
        }
        text + &keys("Damaged", &found.damaged_keys, "run `facstore repair`")
    });
    finding.await.map(drop)
}

pub(super) async fn repair(report: Report) -> Result<()> {
    let done =
        run("repairing", Repair::default(), &report, |done| rewritten("Rebuilt", done)).await?;
    match done.problem {
        _ if !done.lost_keys.is_empty() => {
            bail!("data lost: {:?} cannot be rebuilt", done.lost_keys)
        }
        Some(problem) => {
            bail!("{} stripes or manifests are still degraded: {problem}", done.unfinished)
        }
        None => Ok(()),
    }
}

pub(super) async fn drain(node: String, report: Report) -> Result<()> {
    let retired = format!("\nNode {node} is retired, and can be taken away.");
    let mut job = Drain::default();
    job.node = node;
    run("draining", job, &report, |done| rewritten("Moved", done) + &retired).await.map(drop)
}

pub(super) async fn rebalance(dry_run: bool, report: Report) -> Result<()> {
    let as_text = |done: &_| super::reports::rebalance(done, dry_run);
    let mut job = Rebalance::default();
    job.dry_run = dry_run;
    match run("rebalancing", job, &report, as_text).await?.problem {
        Some(problem) => bail!("some moves were not made, and can be tried again: {problem}"),
        None => Ok(()),
    }
}

pub(super) async fn gc(report: Report) -> Result<()> {
    let collecting = run("collecting", Gc::default(), &report, |freed| {
        let mut text = format!(
            "Freed {} deleted objects, and {} stray files of {}.",
            freed.objects,
            freed.stray_files,
            HumanBytes(freed.stray_bytes)
        );
        if freed.waiting_objects > 0 {
            text += &format!(
                "\n{} more wait for a query to end or a node to return.",
                freed.waiting_objects
            );
        }
        text + &keys(
            "Whole on the nodes but not in the catalog, and kept",
            &freed.unlisted_keys,
            "run `facstore recover`",
        )
    });
    collecting.await.map(drop)
}

pub(super) async fn recover(accept_loss: bool, report: Report) -> Result<()> {
    let mut job = Recover::default();
    job.accept_loss = accept_loss;
    let recovering = run("recovering", job, &report, |found| {
        let incomplete = keys(
            "Too few blocks are left of",
            &found.incomplete_keys,
            "put them again, unless they were deleted",
        );
        format!("Recovered {} objects.{incomplete}", found.objects)
    });
    recovering.await.map(drop)
}

fn rewritten(verb: &str, done: &RepairReport) -> String {
    format!(
        "{verb} {} blocks of {} and {} manifests.",
        done.blocks,
        HumanBytes(done.block_bytes),
        done.manifests
    )
}

fn keys(heading: &str, keys: &[String], next: &str) -> String {
    let lines: String =
        keys.iter().map(|key| format!("\n  {}", crate::text::printable(key))).collect();
    if keys.is_empty() { String::new() } else { format!("\n{heading}:{lines}\nNext: {next}.") }
}

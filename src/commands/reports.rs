//! Reports as text for people.

use facstore_client::protocol::{
    Inspection, MoveInfo, ObjectInfo, RebalanceReport, StatusReport, Stored,
};
use indicatif::{HumanBytes, HumanCount};

use crate::text::printable;

pub(super) fn stored(stored: &Stored) -> String {
    let ObjectInfo { key, size_bytes, rows, table, .. } = &stored.object;
    let mut line =
        format!("{}: {}, layout {}", printable(key), HumanBytes(*size_bytes), stored.layout);
    if let (Some(rows), Some(table)) = (rows, table) {
        line += &format!(", {} rows in table {}", HumanCount(*rows), printable(table));
    }
    if stored.degraded_stripes > 0 {
        line += &format!(" ({} stripes degraded until repaired)", stored.degraded_stripes);
    }
    line
}

pub(super) fn objects(objects: &[ObjectInfo]) -> String {
    let row = |object: &ObjectInfo| {
        let rows = object.rows.map(|rows| HumanCount(rows).to_string()).unwrap_or_default();
        vec![printable(&object.key), HumanBytes(object.size_bytes).to_string(), rows]
    };
    if objects.is_empty() {
        String::new()
    } else {
        columns(&["KEY", "SIZE", "ROWS"], objects.iter().map(row))
    }
}

pub(super) fn inspection(report: &Inspection) -> String {
    let ObjectInfo { key, size_bytes, stored_bytes, .. } = &report.object;
    let mut lines = vec![
        printable(key),
        format!("  size        {} ({size_bytes} bytes)", HumanBytes(*size_bytes)),
        format!(
            "  stored      {} with code {}, {:.3}% above the ideal",
            HumanBytes(*stored_bytes),
            report.code,
            report.extra_storage * 100.0
        ),
        format!("  layout      {}", report.layout),
        format!("  chunks      {}, of which {} split", report.chunks, report.split_chunks),
        format!(
            "  row groups  {}, of which {} in one block",
            report.row_groups, report.whole_row_groups
        ),
        format!("  manifests   on nodes {:?}\n", report.manifest_nodes),
    ];
    let blocks = report.stripes.iter().enumerate().flat_map(|(stripe, blocks)| {
        blocks.iter().enumerate().map(move |(index, block)| {
            let holds = if block.parity {
                "parity".into()
            } else {
                format!("{} whole chunk{}", block.chunks, if block.chunks == 1 { "" } else { "s" })
            };
            let node = block.node.map_or("none".into(), |node| node.to_string());
            vec![
                stripe.to_string(),
                index.to_string(),
                node,
                HumanBytes(block.size_bytes).to_string(),
                holds,
            ]
        })
    });
    lines.push(columns(&["STRIPE", "BLOCK", "NODE", "SIZE", "HOLDS"], blocks));
    lines.join("\n")
}

pub(super) fn status(report: &StatusReport) -> String {
    let nodes = report.nodes.iter().map(|node| {
        let state = match &node.problem {
            Some(problem) => format!("down: {}", printable(problem)),
            None if node.draining => "draining".into(),
            None => "up".into(),
        };
        let (used, blocks) = (HumanBytes(node.used_bytes).to_string(), node.blocks.to_string());
        vec![
            node.id.to_string(),
            printable(&node.address),
            printable(&node.zone),
            used,
            blocks,
            state,
        ]
    });
    let StatusReport {
        objects,
        stripes,
        degraded_stripes,
        unreadable_stripes,
        degraded_manifests,
        code,
        ..
    } = report;
    let verdict = if report.needs_recovery {
        "The catalog was lost.\nNext: run `facstore recover` to rebuild it from the nodes.".into()
    } else if *unreadable_stripes > 0 {
        format!(
            "{unreadable_stripes} of {stripes} stripes are out of reach.\nNext: bring back the nodes that are down."
        )
    } else if degraded_stripes + degraded_manifests > 0 {
        format!(
            "{degraded_stripes} of {stripes} stripes and {degraded_manifests} manifests are degraded; {} more nodes may fail.\n\
             Next: bring back the nodes that are down, or run `facstore repair`.",
            report.tolerable_failures
        )
    } else {
        format!("No stripe is degraded; any {} nodes may fail.", report.tolerable_failures)
    };
    let nodes = columns(&["NODE", "ADDRESS", "ZONE", "USED", "BLOCKS", "STATE"], nodes);
    let mut copies = String::new();
    if report.copy_bytes > 0 {
        copies = format!(" Copies of optimized tables take {}.", HumanBytes(report.copy_bytes));
    }
    if report.lost_extents > 0 {
        copies += &format!(
            "\n{} of their extents await repair; queries do without.",
            report.lost_extents
        );
    }
    format!(
        "{nodes}\n\n{objects} objects of {} in all, code {code}.{copies}\n{verdict}",
        HumanBytes(report.size_bytes)
    )
}

pub(super) fn rebalance(report: &RebalanceReport, is_dry_run: bool) -> String {
    let RebalanceReport { planned_moves, finished_moves, requests, before, after, .. } = report;
    let mut lines = Vec::new();
    if is_dry_run && !report.moves.is_empty() {
        let row = |planned: &MoveInfo| {
            let place = planned.stripe.zip(planned.block);
            vec![
                printable(&planned.key),
                place.map_or("manifest".into(), |(stripe, block)| {
                    format!("stripe {stripe}, block {block}")
                }),
                HumanBytes(planned.size_bytes).to_string(),
                planned.from.to_string(),
                planned.to.to_string(),
            ]
        };
        lines.push(
            columns(&["KEY", "PART", "SIZE", "FROM", "TO"], report.moves.iter().map(row)) + "\n",
        );
    }
    let bytes = HumanBytes(report.planned_bytes);
    lines.push(match (planned_moves, is_dry_run) {
        (0, _) => "No move would pay.".into(),
        (_, true) => format!("Would make {planned_moves} moves of {bytes} in all."),
        (_, false) => {
            format!("Made {finished_moves} moves, of a plan for {planned_moves} and {bytes}.")
        }
    });
    let mut figure = |name: &str, [old, new]: [f64; 2], unit: &str| {
        let change = if *planned_moves > 0 { format!("{old:.2} → ") } else { String::new() };
        lines.push(format!("  {name:14}{change}{new:.2} {unit}"));
    };
    figure("fullest node", [before.bytes_peak, after.bytes_peak], "times the mean");
    if *requests > 0 {
        figure("busiest node", [before.load_peak, after.load_peak], "times the mean");
        let unit = format!("ms expected, over the last {requests} gets and scans");
        figure("a request", [before.request_ms, after.request_ms], &unit);
    }
    if report.held_back > 0 {
        lines.push(format!(
            "{} stripes or manifests cannot move until they are repaired or drained.",
            report.held_back
        ));
    }
    lines.join("\n")
}

pub(super) fn columns(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> =
        [header.iter().map(|name| name.to_string()).collect()].into_iter().chain(rows).collect();
    let widths: Vec<usize> = (0..header.len())
        .map(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

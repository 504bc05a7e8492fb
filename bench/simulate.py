"""The placement code on simulated clusters, under the workloads of PODP and EC-Store."""

import re
import subprocess
from pathlib import Path

from harness import report, simulator

PLANNING_NODES, PLANNING_SECONDS = 600, 120
WAYS = {
    "search": "The search alone",
    "partitions": "Then programs for ten nodes each, as the store does",
    "whole": "Then one program for all",
}
# In percent. Scans are judged on the paper's five servers, at the highest load.
TARGETS = {"uniform": 25, "skewed": 55, "greedy, moved": 40}


def planning(way: str) -> list[str]:
    try:
        return simulator.table("planning", PLANNING_NODES, way, seconds=PLANNING_SECONDS)[1]
    except subprocess.TimeoutExpired:
        return [f"over {PLANNING_SECONDS}", "", ""]
    except subprocess.CalledProcessError:
        return [f"out of {simulator.MEMORY_BYTES >> 30} GiB", "", ""]


def run(_scratch: Path, _scale: float) -> bool:
    header, *scans = simulator.table("scans")
    report.table("PODP's scans: p99 below balancing by load (and round-robin's)", header, scans)
    header, *reads = simulator.table("reads")
    report.table("EC-Store's reads", header, reads)
    report.table(
        f"One plan for {PLANNING_NODES} nodes and {PLANNING_NODES * 10} blocks",
        ["Planner", "Seconds", "Moves", "A query's cost, ms"],
        ([title, *planning(way)] for way, title in WAYS.items()),
    )
    gains = {row[0]: row[-1] for row in scans if row[1] == "5"} | {row[0]: row[3] for row in reads}
    return all(int(re.findall(r"(-?\d+)%", gains[name])[0]) >= TARGETS[name] for name in TARGETS)

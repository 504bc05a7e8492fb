"""The paper's sweeps of column, selectivity and bandwidth, in each pushdown mode."""

from dataclasses import replace

import pyarrow.parquet as pq

from harness.timing import Query, Runs
from speed import workloads
from speed.findings import Findings
from speed.lab import ALWAYS, BASELINE, COLD, DATAFUSION, DUCKDB, GIGABIT, NEVER, Lab
from speed.over_links import BEST_COLUMN

MODES = [COLD, ALWAYS, NEVER]
OTHERS = [BASELINE, DUCKDB, DATAFUSION]
SELECTIVITIES = [0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 1.0]
# The paper's best and worst columns, and the one where fetching wins soonest.
SWEPT = {BEST_COLUMN: SELECTIVITIES, "l_linestatus": SELECTIVITIES, "l_comment": [0.25, 0.5, 1.0]}
MEGABITS = [250, 1000, 4000, 10_000, 25_000]
# For `auto` and each rival. Their difference is often smaller than a few runs' noise.
SECONDS_EACH = 2.0
# A forced mode is a rival unless two runs show it to be this many times slower than the other.
NEAR = 2.0


def _measure(lab: Lab, queries: list[Query]) -> dict[str, dict[str, Runs]]:
    measured = lab.compare(MODES + OTHERS, queries, 2)
    for query in queries:
        row = measured[query.name]
        seconds = min(row[ALWAYS].p50, row[NEVER].p50)
        rivals = [forced for forced in [ALWAYS, NEVER] if row[forced].p50 < NEAR * seconds]
        rounds = min(max(int(SECONDS_EACH / seconds), 3), 40)
        row |= lab.compare([COLD, *rivals], [query], rounds)[query.name]
    return measured


def run(lab: Lab, findings: Findings) -> None:
    path = lab.files["lineitem"]
    swept = _measure(lab, [workloads.one_percent(path, c) for c in pq.read_schema(path).names])
    findings.times("Each column at 1%, or its least share, at 1 Gbit/s", swept, plot="columns")

    for column, selectivities in SWEPT.items():
        scans = workloads.scans(path, column, selectivities)
        measured = _measure(lab, [query for _, query in scans])
        plot = "selectivity" if column == BEST_COLUMN else None
        findings.times(f"{column} by selectivity at 1 Gbit/s", measured, plot=plot)
        swept |= {f"{name} by selectivity": row for name, row in measured.items()}

    scan, measured = workloads.one_percent(path, BEST_COLUMN), {}
    for megabits in MEGABITS:
        lab.network.limit(megabits)
        measured |= _measure(lab, [replace(scan, name=f"{megabits / 1000:g} Gbit/s")])
    lab.network.limit(GIGABIT)
    findings.times(f"{BEST_COLUMN} at 1% by link speed", measured, plot="bandwidth")
    swept |= measured

    def loss(name: str) -> float:
        return swept[name][COLD].p50 / min(swept[name][ALWAYS].p50, swept[name][NEVER].p50)

    worst = max(swept, key=loss)
    what = f"`auto` over the better forced mode, at the worst of {len(swept)} points ({worst})"
    findings.at_most(what, loss(worst), 1.1)

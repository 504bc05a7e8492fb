"""The cluster against peers that read the same files over the same link."""

import statistics

import pyarrow.parquet as pq

from harness import report
from harness.server import query
from harness.timing import Query, geometric_mean
from speed import lab as names
from speed import workloads
from speed.findings import Findings
from speed.lab import BASELINE, COLD, DUCKDB, DUCKDB_CACHED, WARM, Lab

PEERS = [DUCKDB, DUCKDB_CACHED, names.DATAFUSION, names.DATAFUSION_PUSHING]
LOCAL_PEERS = [names.DUCKDB_LOCAL, names.DATAFUSION_LOCAL, names.DATAFUSION_LOCAL_PUSHING]
ROUNDS = 5
TAIL_ROUNDS = 100
# The paper's best: its column 5.
BEST_COLUMN = "l_extendedprice"


def headline(lab: Lab, findings: Findings) -> None:
    path = lab.files["lineitem"]
    queries = [workloads.one_percent(path, column) for column in workloads.LARGER_COLUMNS]
    engines = [COLD, WARM, BASELINE, *PEERS, *LOCAL_PEERS]
    measured = lab.compare(engines, queries + workloads.reducing(), ROUNDS)
    findings.times("Scans, Q1, Q6 and a top-10 at 1 Gbit/s", measured, plot="headline")
    mean = {name: geometric_mean(row[name] for row in measured.values()) for name in engines}
    against = "At 1 Gbit/s, times faster than DuckDB"
    findings.at_least(f"{against}, both with caches off", mean[DUCKDB] / mean[COLD], 2)
    findings.at_least(f"{against} with its cache off, ours warm", mean[DUCKDB] / mean[WARM], 5)
    findings.note(f"{against} with its cache on, ours warm", mean[DUCKDB_CACHED] / mean[WARM])
    findings.note(f"{against} with its cache on, ours off", mean[DUCKDB_CACHED] / mean[COLD])

    measured = lab.compare(
        [COLD, BASELINE], [workloads.one_percent(path, BEST_COLUMN)], TAIL_ROUNDS
    )
    findings.times("The paper's best column", measured)
    (row,) = measured.values()
    for figure, target in [("p50", 64), ("p99", 81)]:
        saved = 100 * (1 - getattr(row[COLD], figure) / getattr(row[BASELINE], figure))
        findings.at_least(f"{figure} below the baseline's on {BEST_COLUMN}, in %", saved, target)


def measure_bytes(lab: Lab, schema: str, asked: Query) -> tuple[int, float]:
    """What the query's chunks hold, and what moves between the nodes by the kernel's counters."""
    columns = [name for name in pq.read_schema(lab.files["lineitem"]).names if name in asked.sql]
    with lab.coordinator.connect() as connection:
        query(connection, f"set schema = '{schema}'")
        query(connection, "set facstore.cache = 'off'")
        chunks = (
            "select column_name, sum(size_bytes) from system.chunks where key like ? group by 1"
        )
        sizes = query(connection, chunks, [f"{schema}/lineitem/%"]).to_pydict().values()
        held = sum(size for column, size in zip(*sizes, strict=True) if column in columns)
        moved = []
        for _ in range(3):
            before = lab.network.between_peers()
            query(connection, asked.sql)
            moved.append(lab.network.between_peers() - before)
    return held, statistics.median(moved)


def bytes_moved(lab: Lab, findings: Findings) -> None:
    lab.coordinator.run("sql", "create schema own")
    lab.coordinator.run("sql", "create table own.lineitem as select * from public.lineitem")
    rows = []
    for schema, table, target in [("public", "10 row groups", 3), ("own", "our own table", 20)]:
        savings = []
        for asked in workloads.reducing():
            held, moved = measure_bytes(lab, schema, asked)
            savings.append(held / moved)
            sizes = [report.size(held), report.size(moved), f"{held / moved:.1f}x"]
            rows.append([table, asked.name, *sizes])
        what = f"Times fewer bytes than the chunks hold, on {table}: the worst of Q1, Q6, top-10"
        findings.at_least(what, min(savings), target)
    header = ["lineitem as", "Query", "Its chunks", "Moved", "Fewer"]
    findings.table("Bytes between nodes, caches off", header, rows)


def paper_queries(lab: Lab, findings: Findings) -> None:
    engines = [COLD, WARM, BASELINE, *PEERS, *LOCAL_PEERS]
    measured = lab.compare(engines, workloads.of_the_paper(), 5)
    findings.times("The paper's four queries at 1 Gbit/s", measured)


def all_of_tpch(lab: Lab, findings: Findings, rounds: int) -> None:
    """A single round has no warm runs."""
    engines = [COLD, WARM, *PEERS] if rounds > 1 else [COLD, DUCKDB, names.DATAFUSION]
    measured = lab.compare(engines, workloads.all_of_tpch(), rounds)
    title = f"TPC-H SF{lab.scale:g} at 1 Gbit/s"
    findings.times(title, measured)
    mean = {name: geometric_mean(row[name] for row in measured.values()) for name in engines}
    findings.note(f"{title}, times faster than DuckDB, caches off", mean[DUCKDB] / mean[COLD])
    if rounds > 1:
        findings.note(f"{title}, the same with both caches on", mean[DUCKDB_CACHED] / mean[WARM])


def distribution(lab: Lab, findings: Findings) -> None:
    measured = lab.compare([COLD, names.ALONE, names.ACROSS], workloads.with_large_tables(), 1)
    findings.times(f"Distributed or not, at SF{lab.scale:g} and 1 Gbit/s, caches off", measured)

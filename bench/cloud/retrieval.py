"""Whether the scheduler fills the link, beats stock DataFusion, and cuts the tail."""

import os
import random
import statistics
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa

from cloud.lab import COPIES, MEGABITS, Lab
from harness import report, s3, timing, tpch
from harness.engines import Engine, Peer, Tables
from harness.server import last_query
from harness.timing import Query, Runs

SCAN_TARGET, TPCH_TARGET = 0.9, 1.5
TAIL_TARGET, EXTRA_REQUESTS_TARGET = 0.5, 0.1
SCANS, TPCH_ROUNDS, LOOKUPS = 5, 3, 500
WIDE_PARTITIONS = 16


def _network_cpu(pid: int) -> float:
    """Of the threads that make the requests."""
    seconds = 0.0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        try:
            name, _, fields = (thread / "stat").read_text().partition(") ")
        except OSError:
            continue  # It has just ended.
        if name.endswith("(facstore-cloud"):
            seconds += sum(map(int, fields.split()[11:13])) / os.sysconf("SC_CLK_TCK")
    return seconds


def large_scan(lab: Lab) -> bool:
    columns = lab.oracle.run("select * from lineitem limit 0", True)[1].content
    assert isinstance(columns, pa.Table)
    maxima = ", ".join(f"max({name})" for name in columns.column_names)
    expected = lab.oracle.run(f"select count(*) * {COPIES}, {maxima} from lineitem", True)[1]
    query, runs = Query("scan", f"select count(*), {maxima} from large"), Runs()
    with lab.facstore("scan") as ours:
        lab.proxy.take()
        before = _network_cpu(ours.processes()[0])
        for _ in range(SCANS):
            timing.run_once(ours, query, expected, runs, lab.network.on_all_links)
        network_cpu = (_network_cpu(ours.processes()[0]) - before) / SCANS
        size: int = last_query(ours.connection)["bytes_scanned"]
    sizes = [request.range_bytes for request in lab.proxy.take() if request.range_bytes]
    shares = [size / seconds / (MEGABITS * 125_000) for seconds in runs.seconds]
    report.table(
        f"A scan of {report.size(size)}, median of {SCANS}",
        ["Of the link", "Range", "Mean request", "CPU per GB: requests", "CPU per GB: all"],
        [
            [
                f"{statistics.median(shares):.1%}",
                f"{min(shares):.1%} to {max(shares):.1%}",
                f"{statistics.mean(sizes) / (1 << 20):.1f} MiB",
                f"{network_cpu / size * 1e9:.2f} s",
                f"{statistics.median(runs.cpu_seconds) / size * 1e9:.2f} s",
            ]
        ],
    )
    return statistics.median(shares) >= SCAN_TARGET


def open_datafusion(tables: Tables, is_wide: bool) -> Callable[[str], pa.Table]:
    """Each table's place is the store's endpoint."""
    import datafusion
    from datafusion.object_store import AmazonS3

    config = datafusion.SessionConfig()
    context = datafusion.SessionContext(
        config.with_target_partitions(WIDE_PARTITIONS) if is_wide else config
    )
    keys = {"access_key_id": s3.ACCESS_KEY, "secret_access_key": s3.SECRET_KEY}
    endpoint = next(iter(tables.values()))
    store = AmazonS3("lake", endpoint=endpoint, allow_http=True, region="us-east-1", **keys)
    context.register_object_store("s3://", store, "lake")
    for name in tables:
        context.register_parquet(name, f"s3://lake/{name}/")
    return lambda sql: context.sql(sql).to_arrow_table()


def tpch_queries(lab: Lab) -> bool:
    tables = dict.fromkeys(tpch.TABLES, lab.proxy.url)
    with ExitStack() as opened:
        engines: dict[str, Engine] = {
            "facstore": opened.enter_context(lab.facstore("tpch")),
            "DataFusion": opened.enter_context(Peer(open_datafusion, tables, False)),
            f"DataFusion, {WIDE_PARTITIONS} partitions": opened.enter_context(
                Peer(open_datafusion, tables, True)
            ),
        }
        measured = [
            timing.compare(
                engines, Query(f"Q{number}", sql), lab.oracle, TPCH_ROUNDS, lab.network.on_all_links
            )
            for number, sql in tpch.queries().items()
        ]

    report.table(
        "Each query, in seconds",
        ["", *engines],
        (
            [f"Q{number}", *(f"{runs[name].p50:.2f}" for name in engines)]
            for number, runs in zip(tpch.queries(), measured, strict=True)
        ),
    )

    def speedups(name: str) -> list[float]:
        return [runs[name].p50 / runs["facstore"].p50 for runs in measured]

    report.table(
        f"TPC-H at scale factor {lab.scale:g}, median of {TPCH_ROUNDS}",
        ["", "All 22", "Read", "Time over ours: geometric mean", "Least", "Most"],
        (
            [
                name,
                f"{sum(runs[name].p50 for runs in measured):.1f} s",
                report.size(sum(statistics.median(runs[name].link_bytes) for runs in measured)),
                f"{statistics.geometric_mean(speedups(name)):.2f}",
                f"{min(speedups(name)):.2f}",
                f"{max(speedups(name)):.2f}",
            ]
            for name in engines
        ),
    )
    return statistics.geometric_mean(speedups("DataFusion")) >= TPCH_TARGET


def hedging(lab: Lab) -> bool:
    dice = random.Random(0)
    with lab.facstore("plain", hedge=False) as plain, lab.facstore("hedged") as hedged:
        engines = {"off": plain, "on": hedged}
        runs, requests = {name: Runs() for name in engines}, dict.fromkeys(engines, 0)
        for _ in range(LOOKUPS):
            first = dice.randrange(int(5_900_000 * lab.scale))
            query = Query(
                "lookup",
                "select count(*), sum(l_quantity), max(l_shipdate) from lineitem "
                f"where l_orderkey between {first} and {first + 100}",
            )
            expected = lab.oracle.run(query.sql, True)[1]
            for name, engine in engines.items():
                lab.proxy.take()
                timing.run_once(engine, query, expected, runs[name], int)
                requests[name] += len(lab.proxy.take())
    report.table(
        f"{LOOKUPS} lookups of a hundred order keys",
        ["Hedging", "p50", "p99", "Requests"],
        (
            [name, f"{of.p50 * 1e3:.0f} ms", f"{of.p99 * 1e3:.0f} ms", f"{requests[name]:,}"]
            for name, of in runs.items()
        ),
    )
    tail, extra = runs["on"].p99 / runs["off"].p99, requests["on"] / requests["off"] - 1
    print(f"\nHedging leaves {tail:.2f} of the p99, for {extra:.1%} more requests.")
    return tail <= TAIL_TARGET and extra < EXTRA_REQUESTS_TARGET

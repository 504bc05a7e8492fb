"""TPC-H on an embedded store, against peers on the local disk, at two scales."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from harness import timing, tpch
from harness.engines import Engine, Facstore, Peer, open_datafusion, open_duckdb
from harness.server import Server
from harness.timing import Runs, geometric_mean
from speed import workloads
from speed.findings import Findings

COLD, WARM = "facstore, cold", "facstore, warm"
DUCKDB, STOCK, PUSHING = "DuckDB", "DataFusion", "DataFusion, filters pushed"
MEMORY_BYTES = 4 << 30


def measure(folder: Path, scale: float, rounds: int) -> dict[str, dict[str, Runs]]:
    """A cold run is the first on a server that has just started, and fills its caches."""
    files = tpch.generate(scale)
    tables = {name: str(files / f"{name}.parquet") for name in tpch.TABLES}
    measured = {}
    with ExitStack() as opened:
        opened.callback(shutil.rmtree, folder)
        server = opened.enter_context(Server(folder, "--memory-limit", MEMORY_BYTES))
        tpch.load(server, files)
        ours = opened.enter_context(Facstore(server, [server]))
        engines: dict[str, Engine] = {
            WARM: ours,
            DUCKDB: opened.enter_context(Peer(open_duckdb, tables, True)),
            STOCK: opened.enter_context(Peer(open_datafusion, tables, False)),
            PUSHING: opened.enter_context(Peer(open_datafusion, tables, True)),
        }
        for query in workloads.all_of_tpch():
            cold, expected = Runs(), engines[DUCKDB].run(query.sql, query.is_ordered)[1]
            for _ in range(rounds):
                ours.restart()
                timing.run_once(ours, query, expected, cold, int)
            others = timing.compare(engines, query, engines[DUCKDB], rounds)
            measured[query.name] = {COLD: cold, **others}
    return measured


def run(scratch: Path, scales: tuple[float, float], findings: Findings) -> None:
    cold_means, peak = [], 0
    for scale, rounds in zip(scales, [5, 1], strict=True):
        measured = measure(scratch / "embedded", scale, rounds)
        title = f"Embedded TPC-H SF{scale:g}"
        findings.times(title, measured, plot="tpch" if rounds > 1 else None)
        rows = measured.values()
        mean = {name: geometric_mean(row[name] for row in rows) for name in measured["Q1"]}
        best = geometric_mean(min(row[STOCK], row[PUSHING], key=lambda r: r.p50) for row in rows)
        if rounds > 1:
            findings.at_most(f"{title}, warm, over DuckDB's time", mean[WARM] / mean[DUCKDB], 1)
            findings.at_most(
                f"{title}, cold, over stock DataFusion's", mean[COLD] / mean[STOCK], 1.1
            )
            findings.note(f"{title}, cold, over DataFusion's at its best", mean[COLD] / best)
        else:
            findings.note(f"{title}, warm, over DuckDB's time", mean[WARM] / mean[DUCKDB])
        findings.note(f"{title}, cold, over DuckDB's time", mean[COLD] / mean[DUCKDB])
        cold_means.append(mean[COLD])
        peak = max(peak, *(row[name].peak_bytes for row in rows for name in [COLD, WARM]))
    growth = f"Cold time at SF{scales[1]:g} over SF{scales[0]:g}"
    findings.at_most(growth, cold_means[1] / cold_means[0], 12)
    findings.at_most(
        "Peak resident memory over a `--memory-limit` of 4 GiB", peak / MEMORY_BYTES, 1
    )

"""The CPU that encryption at rest adds to puts, gets and queries."""

import filecmp
import os
import statistics
from collections.abc import Callable
from pathlib import Path

from harness import report, tpch
from harness.server import Server
from harness.timing import cpu_seconds

RUNS = 7
TARGET = 0.3


def run(scratch: Path, scale: float) -> bool:
    folder, copy, key = tpch.generate(scale), scratch / "copy", scratch / "key"
    source, answers = folder / "lineitem.parquet", tpch.answers(folder)
    key.write_text(os.urandom(32).hex())

    def queries(server: Server) -> None:
        for number, sql in tpch.queries().items():
            if difference := tpch.difference(server.query(sql), answers[number]):
                raise AssertionError(f"Q{number} is wrong: {difference}")

    steps: dict[str, Callable[[Server], object]] = {
        "put of lineitem": lambda server: server.run("put", source, "--key", "key"),
        "get of lineitem": lambda server: server.run("get", "key", copy),
        "TPC-H, cache off": queries,
    }
    with (
        Server(scratch / "clear", "--cache-size", 0) as clear,
        Server(scratch / "sealed", "--cache-size", 0, "--encryption-key", key) as sealed,
    ):
        taken: dict[tuple[str, Server], list[float]] = {}
        for server in [clear, sealed]:
            tpch.load(server, folder)
        for server in [clear, sealed] * RUNS:
            for name, step in steps.items():
                before = cpu_seconds([server.process.pid])
                step(server)
                taken.setdefault((name, server), []).append(
                    cpu_seconds([server.process.pid]) - before
                )
            if not filecmp.cmp(source, copy, shallow=False):
                return False
            server.run("rm", "key")
            server.run("gc")

    medians = {name: [statistics.median(taken[name, s]) for s in [clear, sealed]] for name in steps}
    report.table(
        f"The server's CPU time, embedded, median of {RUNS}",
        ["", "In the clear", "Encrypted", "More"],
        (
            [name, f"{a:.3f} s", f"{b:.3f} s", f"{b / a - 1:+.0%}"]
            for name, (a, b) in medians.items()
        ),
    )
    return all(b / a - 1 <= TARGET for a, b in medians.values())

"""Put and get through nine nodes, beside a plain synced copy of the same bytes."""

import filecmp
import os
import random
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from harness import report
from harness.cluster import Cluster

RUNS = 5
TARGET = 0.5


def timed(work: Callable[[], object]) -> float:
    os.sync()
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def run(scratch: Path, scale: float) -> bool:
    source, copy = scratch / "source", scratch / "copy"
    with source.open("wb") as file:
        for _ in range(round(64 * scale)):
            file.write(random.randbytes(16 << 20))

    def synced_copy() -> None:
        subprocess.run(["cp", "--reflink=never", source, copy], check=True)
        subprocess.run(["sync", copy], check=True)

    with Cluster(scratch) as cluster:

        def synced_get() -> None:
            cluster[1].run("get", "key", copy)
            subprocess.run(["sync", copy], check=True)

        steps: dict[str, Callable[[], object]] = {
            "cp, then sync": synced_copy,
            "put": lambda: cluster[0].run("put", source, "--key", "key"),
            "get, then sync": synced_get,
        }
        seconds: dict[str, list[float]] = {name: [] for name in steps}
        for _ in range(RUNS):
            for name, step in steps.items():
                copy.unlink(missing_ok=True)
                seconds[name].append(timed(step))
            if not filecmp.cmp(source, copy, shallow=False):
                return False
            cluster[0].run("rm", "key")
            cluster[0].run("gc")

    size = source.stat().st_size
    speeds = {name: size / statistics.median(runs) for name, runs in seconds.items()}
    shares = {name: speed / speeds["cp, then sync"] for name, speed in speeds.items()}
    report.table(
        f"{report.size(size)} through nine nodes, median of {RUNS}",
        ["", "Speed", "Of the copy's"],
        ([name, f"{speeds[name] / 1e6:,.0f} MB/s", f"{shares[name]:.2f}"] for name in steps),
    )
    return min(shares.values()) >= TARGET

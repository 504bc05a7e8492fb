"""Times one query on several engines, in turns, so that a noisy moment falls on all of them."""

import math
import random
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from harness.engines import Answer, Engine


@dataclass(frozen=True)
class Query:
    name: str
    sql: str
    is_ordered: bool = True


@dataclass
class Runs:
    seconds: list[float] = field(default_factory=list)
    cpu_seconds: list[float] = field(default_factory=list)
    link_bytes: list[int] = field(default_factory=list)
    peak_bytes: int = 0

    @property
    def p50(self) -> float:
        return statistics.median(self.seconds)

    @property
    def p99(self) -> float:
        """By nearest rank, so the slowest of fewer than a hundred."""
        return sorted(self.seconds)[math.ceil(0.99 * len(self.seconds)) - 1]


def geometric_mean(runs: Iterable[Runs]) -> float:
    return statistics.geometric_mean(each.p50 for each in runs)


def cpu_seconds(processes: list[int]) -> float:
    # Linux names the clock of a process's CPU time by its id.
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in processes)


def _peak_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def run_once(
    engine: Engine, query: Query, expected: Answer, runs: Runs, link_bytes: Callable[[], int]
) -> None:
    """Adds a run to `runs`, and fails if its answer is wrong."""
    processes = engine.processes()
    for pid in processes:
        Path(f"/proc/{pid}/clear_refs").write_text("5")
    cpu, sent = cpu_seconds(processes), link_bytes()
    seconds, answer = engine.run(query.sql, query.is_ordered)
    runs.seconds.append(seconds)
    runs.cpu_seconds.append(cpu_seconds(processes) - cpu)
    runs.link_bytes.append(link_bytes() - sent)
    runs.peak_bytes = max(runs.peak_bytes, *map(_peak_bytes, processes))
    if difference := answer.difference(expected):
        raise AssertionError(f"{query.name} is wrong on {engine}: {difference}")


def compare(
    engines: Mapping[str, Engine],
    query: Query,
    oracle: Engine,
    rounds: int,
    link_bytes: Callable[[], int] = int,
) -> dict[str, Runs]:
    """With more than one round, a first one that fills the caches is not counted."""
    expected = oracle.run(query.sql, query.is_ordered)[1]
    for engine in engines.values() if rounds > 1 else []:
        run_once(engine, query, expected, Runs(), link_bytes)
    measured = {name: Runs() for name in engines}
    shuffler = random.Random(0)
    for _ in range(rounds):
        for name in shuffler.sample(list(engines), len(engines)):
            run_once(engines[name], query, expected, measured[name], link_bytes)
    return measured

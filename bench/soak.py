"""Twenty minutes of queries, writes, kills and repairs on nine processes."""

import os
import random
import re
import shutil
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from operator import methodcaller
from pathlib import Path
from typing import TypeVar

from adbc_driver_flightsql import dbapi

from harness import report, tpch
from harness.cluster import Cluster
from harness.server import Server

SECONDS = float(os.environ.get("SOAK_SECONDS", 1200))
# These are never killed, so that a leak has time to show.
STEADY = [0, 1]
FLAGS = ["--memory-limit", "512MB", "--repair-grace", "5s", "--rebalance-interval", "30s"]
TABLE_ROWS, KEYS, SCALE = 20_000, 20, 0.01
MOST_GROWTH = 1.25
FAILURES = (dbapi.Error, RuntimeError, OSError)
Rows = dict[int, int]
T = TypeVar("T")


class Soak:
    def __init__(self, cluster: Cluster, folder: Path) -> None:
        self.cluster, self.folder = cluster, folder
        self.deadline = time.monotonic() + SECONDS
        self.counts: Counter[tuple[str, str]] = Counter()
        self.causes: Counter[str] = Counter()
        self.down: list[int] = []
        self.samples: list[list[int]] = []

    def goes_on(self) -> bool:
        return time.monotonic() < self.deadline

    def attempt(self, kind: str, dice: random.Random, work: Callable[[Server], object]) -> bool:
        """Through any node, dead or alive. A wrong answer ends the run."""
        at = dice.randrange(len(self.cluster.nodes))
        process, was_ready = self.cluster[at].process, at not in self.down
        try:
            work(self.cluster[at])
        except FAILURES as error:
            is_alive = was_ready and at not in self.down and process.poll() is None
            self.counts[kind, "failed" if is_alive else "dead"] += 1
            if is_alive:
                self.causes[
                    re.sub(r"\d+", "N", str(error).split("error: ")[-1].strip())[-150:]
                ] += 1
            return False
        self.counts[kind, "done"] += 1
        return True

    def read_tpch(self, dice: random.Random) -> None:
        answers = tpch.answers(tpch.generate(SCALE))

        def ask(node: Server) -> None:
            number = dice.randint(1, 22)
            found = node.query(tpch.queries()[number])
            assert tpch.difference(found, answers[number]) is None, f"TPC-H {number}"

        while self.goes_on():
            self.attempt("TPC-H query", dice, ask)
            time.sleep(0.1)

    def change_table(self, dice: random.Random) -> None:
        name, rows, steady = f"t{dice.randrange(1 << 30)}", Rows(), self.cluster[STEADY[0]]
        steady.run("sql", f"create table {name} (id bigint, v bigint)")

        def stored() -> Rows:
            table = persistently(lambda: steady.query(f"select id, v from {name}"))
            found = dict(zip(table["id"].to_pylist(), table["v"].to_pylist(), strict=True))
            assert len(found) == len(table), f"{name} has a row twice"
            return found

        def check(node: Server) -> None:
            bound = dice.randrange(1000)
            found = node.query(f"select count(*) n, sum(id) s from {name} where v < {bound}")
            ids = [number for number, value in rows.items() if value < bound]
            assert found.to_pylist() == [{"n": len(ids), "s": sum(ids) if ids else None}], name

        while self.goes_on():
            kind, arguments, after = table_change(name, rows, dice)
            if self.attempt(kind, dice, methodcaller("run", *arguments)):
                rows = after
            else:
                before, rows = rows, stored()
                assert rows in (before, after), f"{name} is half-written by {arguments}"
            self.attempt("query of a changing table", dice, check)
        assert stored() == rows, name

    def change_objects(self, dice: random.Random) -> None:
        objects: dict[str, bytes | None] = {f"o{number}": None for number in range(KEYS)}
        steady, source = self.cluster[STEADY[1]], self.folder / "source"

        def stored(key: str) -> bytes | None:
            if key not in [listed["key"] for listed in steady.report("ls", key)]:
                return None
            got = subprocess.run(steady.command("get", key, "-"), capture_output=True)
            if got.returncode != 0:
                raise RuntimeError(got.stderr)
            return got.stdout

        def step(key: str) -> None:
            is_delete = objects[key] is not None and dice.random() < 0.2
            after = None if is_delete else dice.randbytes(dice.randrange(2_000_000))
            source.write_bytes(after or b"")
            arguments = ["rm", key] if is_delete else ["put", source, "--key", key, "--replace"]
            is_done = self.attempt(str(arguments[0]), dice, lambda node: node.run(*arguments))
            before, objects[key] = objects[key], persistently(lambda: stored(key))
            assert objects[key] == after or (objects[key] == before and not is_done), key

        def verify(key: str) -> None:
            assert persistently(lambda: stored(key)) == objects[key], f"{key} is lost"
            self.counts["get", "done"] += 1

        while self.goes_on():
            step(dice.choice(list(objects)))
            verify(dice.choice(list(objects)))
        for key in objects:
            verify(key)

    def break_nodes(self, dice: random.Random) -> None:
        steady, mortal = self.cluster[STEADY[0]], range(len(STEADY), len(self.cluster.nodes))
        while self.goes_on():
            time.sleep(dice.uniform(2, 10))
            # What was written with nodes down has fewer blocks to spare until then.
            persistently(lambda: steady.run("repair"))
            self.counts["repair", "done"] += 1
            self.down = dice.sample(mortal, dice.choice([1, 1, 2, 3]))
            victims = [self.cluster[at] for at in self.down]
            for node in victims:
                node.kill()
            time.sleep(dice.uniform(0, 8))
            for node in victims:
                is_wiped = len(victims) < 3 and dice.random() < 0.4
                if is_wiped:
                    shutil.rmtree(node.data)
                node.start()
                self.counts["kill, with its disk" if is_wiped else "kill", "done"] += 1
            self.down = []
            job = dice.choice(["scrub", "gc", "rebalance"])
            self.attempt(job, dice, methodcaller("run", job))

    def watch(self, _: random.Random) -> None:
        nodes = [self.cluster[at] for at in STEADY]
        while self.goes_on():
            assert self.cluster.etcd.processes[0].poll() is None, "etcd has died"
            handles = [len(os.listdir(f"/proc/{node.process.pid}/fd")) for node in nodes]
            self.samples.append([*(node.memory_bytes("VmRSS") >> 20 for node in nodes), *handles])
            time.sleep(1)


def persistently(work: Callable[[], T]) -> T:
    for _ in range(120):
        try:
            return work()
        except FAILURES:
            time.sleep(0.5)
    return work()


def table_change(name: str, rows: Rows, dice: random.Random) -> tuple[str, list[str], Rows]:
    """Its kind, its command, and the rows that it leaves."""
    kind = dice.choices(["insert", "update", "compact", "optimize"], [10, 4, 2, 1])[0]
    part = dice.randrange(7)
    if len(rows) > TABLE_ROWS:
        after = {number: value for number, value in rows.items() if number % 7 != part}
        return "delete", ["sql", f"delete from {name} where id % 7 = {part}"], after
    if kind == "insert" or not rows:
        first = max(rows, default=0) + 1
        new = range(first, first + dice.randint(1, 1000))
        sql = f"insert into {name} select value, value * 37 % 1000 from range({first}, {new.stop})"
        return "insert", ["sql", sql], rows | {number: number * 37 % 1000 for number in new}
    if kind == "update":
        sql = f"update {name} set v = (v + 1) % 1000 where id % 7 = {part}"
        return kind, ["sql", sql], {n: (v + (n % 7 == part)) % 1000 for n, v in rows.items()}
    return kind, [kind, name, *(["--dimensions", "v,id"] if kind == "optimize" else [])], rows


def run(scratch: Path, _scale: float) -> bool:
    with Cluster(scratch, flags=FLAGS) as cluster:
        tpch.load(cluster[0], tpch.generate(SCALE))
        soak = Soak(cluster, scratch)
        parts: list[Callable[[random.Random], None]] = [soak.read_tpch, soak.change_objects]
        parts += [soak.change_table, soak.change_table, soak.break_nodes, soak.watch]
        with ThreadPoolExecutor(len(parts)) as threads:
            running = [threads.submit(part, random.Random(at)) for at, part in enumerate(parts)]
            wait(running, return_when=FIRST_EXCEPTION)
            soak.deadline = 0
            for part in running:
                part.result()
        persistently(lambda: cluster[0].run("repair"))
        damaged, status = cluster[0].report("scrub")["damaged_keys"], cluster[0].report("status")
        panics = sum(node.log.read_text().count("panicked") for node in cluster.nodes)

    report.table(
        f"Operations in {SECONDS:.0f} s",
        ["Kind", "Done", "Sent to a node that was or got killed", "Failed otherwise"],
        (
            [kind, *(soak.counts[kind, end] for end in ["done", "dead", "failed"])]
            for kind in sorted({kind for kind, _ in soak.counts})
        ),
    )
    report.table("Why the others failed", ["Cause", "Times"], soak.causes.most_common(10))
    quarter = len(soak.samples) // 4
    names = [f"node {at}, {what}" for what in ["MiB", "file handles"] for at in STEADY]
    medians = [
        [statistics.median(series[at * quarter :][:quarter]) for at in range(4)]
        for series in zip(*soak.samples, strict=True)
    ]
    report.table(
        "Medians of each quarter",
        ["Of", "First", "Second", "Third", "Last"],
        ([name, *map(round, each)] for name, each in zip(names, medians, strict=True)),
    )
    flaws = len(damaged) + status["degraded_stripes"] + status["lost_extents"] + panics
    print(f"\nDamaged objects, degraded stripes, lost extents and panics at the end: {flaws}")
    return flaws == 0 and all(each[3] <= MOST_GROWTH * each[1] for each in medians)

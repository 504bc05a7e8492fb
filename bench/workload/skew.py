"""Skewed scans before and after rebalancing, each beside the simulator's account of them."""

import itertools
import queue
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from adbc_driver_flightsql import dbapi

from harness import report, simulator
from harness.cluster import Cluster
from harness.network import Network
from harness.server import Server, query
from harness.timing import Runs
from workload.regions import REGIONS, Regions

MEGABITS = 100
# What TCP's headers leave of a link.
BYTES_PER_SECOND = MEGABITS * 125_000 * 0.956
SCANS, PER_SECOND, CLIENTS = 200, 3, 32
# When each scan begins, and its region.
Schedule = list[tuple[float, int]]


def schedule() -> Schedule:
    """Four scans in five are of one region."""
    dice = random.Random(0)
    starts = itertools.accumulate(dice.expovariate(PER_SECOND) for _ in range(SCANS))
    return [(at, 0 if dice.random() < 0.8 else dice.randrange(1, REGIONS)) for at in starts]


def measure(table: Regions, coordinator: Server, scans: Schedule) -> list[float]:
    """The mean and the p99. A scan begins on time, whatever the earlier ones are doing."""
    idle: queue.Queue[dbapi.Connection] = queue.Queue()

    def scan(due: float, region: int) -> float:
        connection = idle.get()
        table.scan(connection, region)
        idle.put(connection)
        return time.perf_counter() - due

    with ExitStack() as opened, ThreadPoolExecutor(CLIENTS) as clients:
        for _ in range(CLIENTS):
            connection = opened.enter_context(coordinator.connect())
            query(connection, "set facstore.cache = 'off'")
            idle.put(connection)
        start, running = time.perf_counter(), []
        for at, region in scans:
            time.sleep(max(start + at - time.perf_counter(), 0))
            running.append(clients.submit(scan, start + at, region))
        runs = Runs([each.result() for each in running])
    return [statistics.mean(runs.seconds), runs.p99]


def simulated(table: Regions, scans: Schedule) -> list[float]:
    tasks = [
        " ".join(f"{node} {size / BYTES_PER_SECOND}" for node, size in held.items())
        for held in map(table.bytes_by_node, range(REGIONS))
    ]
    lines = "".join(f"{at} {tasks[region]}\n" for at, region in scans)
    return [float(cell) for cell in simulator.table("replay", stdin=lines)[1]]


def run(folder: Path, _scale: float) -> bool:
    scans, rows = schedule(), []
    means: list[float] = []
    with Network() as network, Cluster(folder, 10, network=network) as cluster:
        # Retired, so that it holds no blocks.
        coordinator = cluster[9]
        cluster[0].run("drain", 9)
        table = Regions(folder, coordinator, rows=125_000)
        network.limit(MEGABITS, range(9))
        for name in ["as put", "rebalanced"]:
            if means:
                name += f", in {coordinator.report('rebalance')['finished_moves']} moves"
            times = [*simulated(table, scans), *measure(table, coordinator, scans)]
            cells = [f"{times[at] * 1e3:.0f} ms" for at in (2, 0, 3, 1)]
            rows.append([name, len(table.bytes_by_node(0)), *cells])
            means.append(times[2])
        further = coordinator.report("rebalance")["planned_moves"]
    header = ["Blocks", "Nodes of the hot region", "Mean", "Simulated", "p99", "Simulated"]
    report.table(f"{SCANS} skewed scans, over {MEGABITS} Mbit/s links", header, rows)
    print(f"\nA further rebalance plans {further} moves.")
    return means[1] < 0.9 * means[0] and further == 0

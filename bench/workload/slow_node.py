"""Gets and scans while one node's links have a tenth of their speed."""

import random
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from harness import report, s3, tpch
from harness.cluster import Cluster
from harness.network import Network
from harness.server import query
from harness.timing import Runs

MEGABITS = 1000
OBJECTS, OBJECT_BYTES, RANGE_BYTES = 18, 6_000_000, 250_000
ROUNDS, SETTLING_ROUNDS = 100, 10
TARGET = 2
SCAN = "select l_comment from lineitem where l_partkey <= 2000"


def measure(requests: dict[str, Callable[[], bool]], rounds: int) -> dict[str, Runs]:
    measured = {name: Runs() for name in requests}
    for _ in range(rounds):
        for name, request in requests.items():
            started = time.perf_counter()
            if not request():
                raise AssertionError(f"{name} gave a wrong answer")
            measured[name].seconds.append(time.perf_counter() - started)
    return measured


def run(folder: Path, scale: float) -> bool:
    dice = random.Random(0)
    objects = [dice.randbytes(OBJECT_BYTES) for _ in range(OBJECTS)]
    with Network() as network, Cluster(folder, 0, network=network) as cluster:
        coordinator = cluster.add("--s3-listen", f"{network.address(0)}:9000", *s3.KEY_FLAGS)
        for _ in range(8):
            cluster.add()
        client = s3.client(f"http://{network.address(0)}:9000")
        client.create_bucket(Bucket="lake")
        for number, content in enumerate(objects):
            client.put_object(Bucket="lake", Key=str(number), Body=content)
        coordinator.run("put", tpch.generate(scale) / "lineitem.parquet", "--table", "lineitem")
        # The one whose slowness costs the scans most.
        holders = coordinator.query("select node from system.chunks where node <> 0")
        slow = Counter(holders["node"].to_pylist()).most_common(1)[0][0]

        def get(size: int) -> bool:
            number, first = dice.randrange(OBJECTS), dice.randint(0, OBJECT_BYTES - size)
            span = f"bytes={first}-{first + size - 1}"
            body = client.get_object(Bucket="lake", Key=str(number), Range=span)["Body"]
            return bool(body.read() == objects[number][first : first + size])

        with coordinator.connect() as connection:
            query(connection, "set facstore.cache = 'off'")

            def asking(sql: str) -> Callable[[], bool]:
                expected = query(connection, sql)
                return lambda: bool(query(connection, sql).equals(expected))

            requests = {
                "get of 6 MB": lambda: get(OBJECT_BYTES),
                "get of a range of 250 kB": lambda: get(RANGE_BYTES),
                "TPC-H Q6": asking(tpch.queries()[6]),
                "1% scan": asking(SCAN),
            }
            network.limit(MEGABITS)
            measure(requests, SETTLING_ROUNDS)
            healthy = measure(requests, ROUNDS)
            network.limit(MEGABITS // 10, [slow])
            phases = [measure(requests, SETTLING_ROUNDS), measure(requests, ROUNDS)]
            # A noisy spell in the baseline would flatter the ratios, so the better of two counts.
            network.limit(MEGABITS)
            measure(requests, SETTLING_ROUNDS)
            for name, again in measure(requests, ROUNDS).items():
                healthy[name] = min(healthy[name], again, key=lambda runs: runs.p99)
            network.limit(MEGABITS // 10, [slow])
            moves = coordinator.report("rebalance")["finished_moves"]
            phases.append(measure(requests, ROUNDS))

    def cells(name: str) -> list[str]:
        base, p99s = healthy[name].p99, [phase[name].p99 for phase in phases]
        return [
            f"{base * 1e3:.0f} ms (median {healthy[name].p50 * 1e3:.0f})",
            *(f"{t * 1e3:.0f} ms ({t / base:.2f}x)" for t in p99s),
        ]

    header = ["Request", "Healthy", f"Slowed: worst of the first {SETTLING_ROUNDS}", "Slowed"]
    report.table(
        f"p99 of {ROUNDS}, with one of nine nodes at a tenth of {MEGABITS} Mbit/s",
        [*header, f"Slowed, after {moves} moves"],
        ([name, *cells(name)] for name in requests),
    )
    return all(p[name].p99 <= TARGET * healthy[name].p99 for p in phases[1:] for name in requests)

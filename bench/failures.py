"""Query time with one and three of nine nodes down, and the traffic of repairing them."""

import shutil
import statistics
import time
from pathlib import Path

from harness import report, tpch
from harness.cluster import Cluster
from harness.network import Network
from harness.server import query

KEY = "public/lineitem/lineitem.parquet"
RUNS = 7
SCAN = "select max(l_comment), count(*) from lineitem where l_partkey <= 2000"


def run(scratch: Path, scale: float) -> bool:
    queries = {"Q1": tpch.queries()[1], "Q6": tpch.queries()[6], "1% scan": SCAN}
    times, repairs, same = [], [], True
    with Network() as network, Cluster(scratch, network=network) as cluster:
        cluster[0].run("put", tpch.generate(scale) / "lineitem.parquet", "--table", "lineitem")
        # A coordinator with no blocks of its own, and whose background repair is not the leader's.
        coordinator = cluster.add()
        expected = {name: coordinator.query(sql) for name, sql in queries.items()}
        for count in [0, 1, 3]:
            down = cluster.data_nodes(KEY)[:count]
            for at in down:
                cluster[at].kill()
            medians = []
            with coordinator.connect() as connection:
                query(connection, "set facstore.cache = 'off'")
                for name, sql in queries.items():
                    seconds = []
                    for _ in range(RUNS):
                        started = time.perf_counter()
                        same &= query(connection, sql).equals(expected[name])
                        seconds.append(time.perf_counter() - started)
                    medians.append(statistics.median(seconds))
            times.append((count, medians))
            for at in down:
                cluster[at].start()

        for count in [1, 3]:
            for at in cluster.data_nodes(KEY)[:count]:
                shutil.rmtree(cluster[at].data / "node")
            # Nobody takes a wiped disk into use unasked while its process runs.
            coordinator.run("status")
            before, started = network.between_peers(), time.perf_counter()
            rebuilt = coordinator.report("repair")["block_bytes"]
            elapsed, moved = time.perf_counter() - started, network.between_peers() - before
            repairs.append(
                [count, report.size(rebuilt), f"{moved / rebuilt:.2f}", f"{elapsed:.2f} s"]
            )

    report.table(
        f"lineitem SF{scale:g} with nodes down, median of {RUNS}",
        ["Nodes down", *queries],
        (
            [
                count,
                *(
                    f"{t * 1e3:.0f} ms ({t / t0:.2f}x)"
                    for t, t0 in zip(row, times[0][1], strict=True)
                ),
            ]
            for count, row in times
        ),
    )
    report.table("Repair", ["Nodes wiped", "Rebuilt", "Bytes moved per byte", "Time"], repairs)
    return same

"""What it takes a fresh coordinator to plan over a table of 10,000 objects."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from harness import report
from harness.cluster import Cluster
from harness.network import Network


def measure(scratch: Path, objects: int) -> list[tuple[float, int, int]]:
    """Seconds, etcd requests and packets between nodes, for a first query and a second."""
    paths = [scratch / f"{number}.parquet" for number in range(objects)]
    for number, path in enumerate(paths):
        pq.write_table(pa.table({"n": [number]}), path)
    rows = []
    with Network() as network, Cluster(scratch, network=network) as cluster:
        with ThreadPoolExecutor() as pool:
            list(
                pool.map(lambda at: cluster[at].run("put", *paths[at::3], "--table", "t"), range(3))
            )
        cluster[8].restart()
        for _ in range(2):
            requests, packets = cluster.etcd.requests(), network.between_peers("packets")
            started = time.perf_counter()
            if cluster[8].query("select n from t where n = 7")["n"].to_pylist() != [7]:
                raise AssertionError("the wrong rows")
            seconds = time.perf_counter() - started
            packets = network.between_peers("packets") - packets
            rows.append((seconds, cluster.etcd.requests() - requests, packets))
    return rows


def run(scratch: Path, scale: float) -> bool:
    objects = round(10_000 * scale)
    cold, warm = measure(scratch, objects)
    report.table(
        f"One row out of {objects:,} objects; counts include the cluster's own chatter",
        ["Caches", "Time", "etcd requests", "Packets between nodes"],
        (
            [name, f"{row[0] * 1e3:.0f} ms", *row[1:]]
            for name, row in [("cold", cold), ("warm", warm)]
        ),
    )
    return cold[1] + cold[2] < objects

"""Bytes between nine nodes for 1% scans of the larger columns, by the kernel's counters."""

from pathlib import Path

import pushdown
import pyarrow.parquet as pq

from harness import report, tpch
from harness.cluster import Cluster
from harness.network import Network
from harness.server import query

COLUMNS = ["l_orderkey", "l_partkey", "l_suppkey", "l_extendedprice", "l_comment"]
TARGET = 15


def measure(scratch: Path, path: Path) -> list[tuple[str, int, int]]:
    """For each column, the bytes of its chunks and the bytes moved, with all protocol overhead
    and the nodes' pings. A tenth node coordinates, so no chunk is local to it."""
    metadata = pq.read_metadata(path)
    rows = []
    with Network() as network, Cluster(scratch, network=network) as cluster:
        cluster[0].run("put", path, "--table", "lineitem")
        with cluster.add().connect() as connection:
            query(connection, "select count(*) from lineitem")
            for column in COLUMNS:
                (case,) = pushdown.cases(path, column, [0.01])
                before = network.between_peers()
                pushdown.measure(connection, "lineitem", "auto", case)
                moved = network.between_peers() - before
                at = metadata.schema.names.index(column)
                groups = map(metadata.row_group, range(metadata.num_row_groups))
                rows.append(
                    (column, sum(g.column(at).total_compressed_size for g in groups), moved)
                )
    return rows


def run(scratch: Path, scale: float) -> bool:
    rows = measure(scratch, tpch.generate(scale) / "lineitem.parquet")
    report.table(
        f"Bytes between nodes at 1% selectivity, SF{scale:g}",
        ["Column", "Its chunks", "Moved", "Fewer"],
        (
            [c, report.size(held), report.size(moved), f"{held / moved:.1f}x"]
            for c, held, moved in rows
        ),
    )
    return all(held >= TARGET * moved for _, held, moved in rows)

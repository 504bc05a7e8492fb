"""A table whose files each have a row group for every region, so that a scan reads all files."""

import random
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from adbc_driver_flightsql import dbapi

from harness.server import Server, query

REGIONS, FILES = 6, 9


class Regions:
    def __init__(self, folder: Path, node: Server, rows: int) -> None:
        """With so many rows in a row group, each of eight random bytes."""
        self._node, self._sums = node, [0] * REGIONS
        regions = pa.concat_arrays([pa.repeat(region, rows) for region in range(REGIONS)])
        for number in range(FILES):
            noise = pa.py_buffer(random.Random(number).randbytes(8 * len(regions)))
            values = pa.Array.from_buffers(pa.uint64(), len(regions), [None, noise])
            for region in range(REGIONS):
                self._sums[region] += pc.sum(values.slice(region * rows, rows)).as_py()
            path = folder / f"{number}.parquet"
            columns = pa.table({"region": regions, "x": values})
            pq.write_table(columns, path, row_group_size=rows, use_dictionary=["region"])
            node.run("put", path, "--table", "sales")

    def scan(self, connection: dbapi.Connection, region: int) -> None:
        found = query(connection, f"select x from sales where region = {region}")
        if pc.sum(found["x"]).as_py() != self._sums[region] % 2**64:
            raise AssertionError(f"region {region} has the wrong rows")

    def bytes_by_node(self, region: int) -> Counter[int]:
        sql = f"select * from system.chunks where row_group = {region} and column_name = 'x'"
        held: Counter[int] = Counter()
        for chunk in self._node.query(sql).to_pylist():
            held[chunk["node"]] += chunk["size_bytes"]
        return held

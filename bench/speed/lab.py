"""Nine nodes and a web server with the same files, all behind links of one speed."""

import shutil
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Self

from harness import flights, timing, tpch
from harness.cluster import Cluster
from harness.engines import Engine, Facstore, Peer, open_datafusion, open_duckdb
from harness.network import Network
from harness.timing import Query, Runs
from harness.web import WebServer

GIGABIT = 1000
COLD, WARM, BASELINE = "facstore, caches off", "facstore, warm", "baseline"
ALWAYS, NEVER = "always", "never"
ALONE, ACROSS = "coordinator alone", "across the nodes"
DUCKDB, DUCKDB_CACHED = "DuckDB, HTTP", "DuckDB, HTTP, cache on"
DATAFUSION, DATAFUSION_PUSHING = "DataFusion, HTTP", "DataFusion, HTTP, filters pushed"
DUCKDB_LOCAL, DATAFUSION_LOCAL = "DuckDB, local disk", "DataFusion, local disk"
DATAFUSION_LOCAL_PUSHING = "DataFusion, local disk, filters pushed"
# For each node. Nine of them and the peers share one machine.
NODE_MEMORY = "2GiB"


class Lab:
    def __init__(self, folder: Path, scale: float, only_tpch: bool = False) -> None:
        folder.mkdir()
        self.scale = scale
        self.files = {name: tpch.generate(scale) / f"{name}.parquet" for name in tpch.TABLES}
        if not only_tpch:
            self.files["flights"] = flights.write(folder / "flights.parquet")
        with ExitStack() as self._cleanup:
            enter = self._cleanup.enter_context
            self._cleanup.callback(shutil.rmtree, folder)
            self.network = enter(Network())
            flags = ["--memory-limit", NODE_MEMORY]
            cluster = enter(Cluster(folder, flags=flags, network=self.network))
            for name, path in self.files.items():
                cluster[0].run("put", path, "--table", name)
            for name in [] if only_tpch else ["lineitem", "flights"]:
                table = f"baseline.{name}"
                cluster[0].run("put", self.files[name], "--table", table, "--layout", "fixed")
            # The node with the least of lineitem's data has the least to gain from coordinating.
            stripes = cluster[0].report("inspect", "public/lineitem/lineitem.parquet")["stripes"]
            data = [block["node"] for blocks in stripes for block in blocks if not block["parity"]]
            self.coordinator = cluster[min(range(len(cluster.nodes)), key=data.count)]
            self.nodes = cluster.nodes
            web = enter(WebServer(folder / "web", self.network))
            self.urls = {name: web.publish(path) for name, path in self.files.items()}
            self.oracle = enter(self._open(DUCKDB_LOCAL))
            self.network.limit(GIGABIT)
            self._cleanup = self._cleanup.pop_all()

    def _open(self, name: str) -> AbstractContextManager[Engine]:
        ours = {
            COLD: {"cache": "off"},
            WARM: {},
            ALONE: {"distribute": "never", "cache": "off"},
            ACROSS: {"distribute": "always", "cache": "off"},
            BASELINE: {"pushdown": "never", "schema": "baseline"},
            ALWAYS: {"pushdown": "always", "cache": "off"},
            NEVER: {"pushdown": "never"},
        }
        if name in ours:
            return Facstore(self.coordinator, self.nodes, **ours[name])
        local = {table: str(path) for table, path in self.files.items()}
        peers = {
            DUCKDB: (open_duckdb, self.urls, False),
            DUCKDB_CACHED: (open_duckdb, self.urls, True),
            DUCKDB_LOCAL: (open_duckdb, local, True),
            DATAFUSION: (open_datafusion, self.urls, False),
            DATAFUSION_PUSHING: (open_datafusion, self.urls, True),
            DATAFUSION_LOCAL: (open_datafusion, local, False),
            DATAFUSION_LOCAL_PUSHING: (open_datafusion, local, True),
        }
        return Peer(*peers[name])

    def compare(
        self, names: list[str], queries: Iterable[Query], rounds: int
    ) -> dict[str, dict[str, Runs]]:
        """By query, then by engine."""
        with ExitStack() as opened:
            engines = {n: opened.enter_context(self._open(n)) for n in names}
            return {
                query.name: timing.compare(
                    engines, query, self.oracle, rounds, self.network.on_all_links
                )
                for query in queries
            }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

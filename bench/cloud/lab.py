"""TPC-H in an S3 server, behind a proxy that answers as the AnyBlob paper found S3 to do."""

import random
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from harness import s3, tpch
from harness.engines import Facstore, Peer, open_duckdb
from harness.network import Network
from harness.proxy import Fate, Proxy, Request
from harness.server import Server

MEGABITS = 1000
BASE_SECONDS, SECONDS_PER_BYTE = 0.030, 0.020 / (1 << 20)
STRAGGLERS = 0.05
# Of lineitem, in the table `large`.
COPIES = 5


class Lab:
    def __init__(self, folder: Path, scale: float) -> None:
        self.folder, self.scale, self.dice = folder, scale, random.Random(0)
        files = {name: tpch.generate(scale) / f"{name}.parquet" for name in tpch.TABLES}
        with ExitStack() as self._cleanup:
            enter = self._cleanup.enter_context
            # moto reads a whole object for each range, and could not fill the link.
            origin = enter(s3.gateway(folder / "origin"))
            for name, path in files.items():
                origin.run("put", path, "--key", f"lake/{name}/0.parquet")
            for copy in range(COPIES):
                origin.run("put", files["lineitem"], "--key", f"lake/large/{copy}.parquet")
            self.network = enter(Network())
            self.host = self.network.add_host(0)[1]
            self.proxy = enter(Proxy(origin.s3_url, [self.host], self.network.on_host(0)))
            self.proxy.decide = self._like_s3
            self.network.limit(MEGABITS)
            local = {name: str(path) for name, path in files.items()}
            self.oracle = enter(Peer(open_duckdb, local, True))
            self._cleanup = self._cleanup.pop_all()

    def _like_s3(self, _: Request) -> Fate:
        """The paper says where stragglers begin: past 200 ms for the first byte, and past about
        twice the usual time for the rest. Here they reach three times that."""
        lateness = self.dice.uniform(1, 3)
        if self.dice.random() >= STRAGGLERS:
            return Fate(BASE_SECONDS, SECONDS_PER_BYTE)
        if self.dice.random() < 0.5:
            return Fate(0.200 * lateness, SECONDS_PER_BYTE)
        return Fate(BASE_SECONDS, 2 * SECONDS_PER_BYTE * lateness)

    def facstore(self, name: str, hedge: bool = True) -> Facstore:
        """A new server with the tables as external ones. It keeps footers, and no data."""
        stores = self.folder / f"{name}.toml"
        s3.stores_file(stores, "s3://lake", self.proxy.url, hedge=hedge)
        server = Server(self.folder / name, "--cloud-stores", stores, "--cache-size", 0)
        self._cleanup.enter_context(server)
        for table in [*tpch.TABLES, "large"]:
            server.query(
                f"create external table {table} stored as parquet location 's3://lake/{table}/'"
            )
        return Facstore(server, [server])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

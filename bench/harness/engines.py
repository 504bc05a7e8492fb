"""facstore and its peers, each behind the same calls, so that one loop can time them all."""

import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Protocol, Self

import duckdb
import polars as pl
import pyarrow as pa

from harness import tpch
from harness.server import Server, query

# A larger answer is compared by a hash of its rows, in any order.
MOST_ROWS_COMPARED = 20_000


@dataclass(frozen=True)
class Answer:
    rows: int
    content: pa.Table | int

    @classmethod
    def of(cls, table: pa.Table, is_ordered: bool) -> Self:
        if is_ordered and table.num_rows <= MOST_ROWS_COMPARED:
            return cls(table.num_rows, table)
        return cls(table.num_rows, int(pl.DataFrame(table).hash_rows().sum()))

    def difference(self, expected: Self) -> str | None:
        if isinstance(self.content, int) or isinstance(expected.content, int):
            return None if self == expected else f"{self} against {expected}"
        return tpch.difference(self.content, expected.content)


class Engine(Protocol):
    def run(self, sql: str, is_ordered: bool) -> tuple[float, Answer]:
        """Seconds until the whole answer is in the client's memory as Arrow, and that answer."""

    def processes(self) -> list[int]:
        """The ids of those that do its work."""


def _timed(ask: Callable[[str], pa.Table], sql: str, is_ordered: bool) -> tuple[float, Answer]:
    started = time.perf_counter()
    table = ask(sql)
    return time.perf_counter() - started, Answer.of(table, is_ordered)


class Facstore:
    """One ADBC connection to `coordinator`, with `SET` statements applied."""

    def __init__(self, coordinator: Server, nodes: Sequence[Server], **settings: str) -> None:
        self.coordinator, self.nodes, self.settings = coordinator, nodes, settings
        self.connect()

    def connect(self) -> None:
        self.url = self.coordinator.url
        self.connection = self.coordinator.connect()
        for name, value in self.settings.items():
            option = name if name == "schema" else f"facstore.{name}"
            query(self.connection, f"set {option} = '{value}'")
        query(self.connection, "select 1")

    def restart(self) -> None:
        """Empties every cache of an embedded store."""
        self.connection.close()
        self.coordinator.restart()
        self.connect()

    def run(self, sql: str, is_ordered: bool) -> tuple[float, Answer]:
        return _timed(lambda sql: query(self.connection, sql), sql, is_ordered)

    def processes(self) -> list[int]:
        return [node.process.pid for node in self.nodes]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()


Tables = Mapping[str, str]
Opener = Callable[[Tables, bool], Callable[[str], pa.Table]]


def open_duckdb(tables: Tables, file_cache: bool) -> Callable[[str], pa.Table]:
    """Footers stay cached either way, as ours do."""
    connection = duckdb.connect()
    folder = Path(str(files("duckdb_extension_httpfs")))
    connection.load_extension(str(next(folder.rglob("httpfs.duckdb_extension"))))
    connection.execute("set enable_progress_bar = false")
    connection.execute("set enable_external_file_cache = ?", [file_cache])
    connection.execute("set parquet_metadata_cache = true; set enable_http_metadata_cache = true")
    for name, place in tables.items():
        connection.read_parquet(place).create_view(name)
    return lambda sql: connection.sql(sql).to_arrow_table()


def open_datafusion(tables: Tables, pushes_filters: bool) -> Callable[[str], pa.Table]:
    import datafusion
    from datafusion.object_store import AmazonS3

    config = datafusion.SessionConfig()
    for option in ["pushdown_filters", "reorder_filters"] if pushes_filters else []:
        config = config.set(f"datafusion.execution.parquet.{option}", "true")
    context = datafusion.SessionContext(config)
    for name, place in tables.items():
        if place.startswith("http://"):
            # Its HTTP store insists on TLS. Its S3 store sends the same plain range requests.
            host, folder, file = place.split("/")[2:]
            keys = {"access_key_id": "unused", "secret_access_key": "unused", "region": "unused"}
            store = AmazonS3(folder, endpoint=f"http://{host}", allow_http=True, **keys)
            context.register_object_store("s3://", store, folder)
            place = f"s3://{folder}/{file}"
        context.register_parquet(name, place)
    return lambda sql: context.sql(sql).to_arrow_table()


def _serve(pipe: Connection, opener: Opener, tables: Tables, switch: bool) -> None:
    # The files are on this network, whatever proxy the caller's own has.
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    ask = opener(tables, switch)
    while True:
        pipe.send(_timed(ask, *pipe.recv()))


class Peer:
    """Another engine, in a process of its own so that its time and memory are its own."""

    def __init__(self, opener: Opener, tables: Tables, switch: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, opener, tables, switch))
        self.process.start()
        theirs.close()
        self.run("select 1", True)

    def run(self, sql: str, is_ordered: bool) -> tuple[float, Answer]:
        self.pipe.send((sql, is_ordered))
        timed: tuple[float, Answer] = self.pipe.recv()
        return timed

    def processes(self) -> list[int]:
        return [self.process.pid or 0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.join()

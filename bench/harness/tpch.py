"""TPC-H: its data, its 22 queries, and DuckDB's answers to them."""

import math
import subprocess
import sys
import tempfile
from contextlib import suppress
from decimal import Decimal
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from harness.server import ROOT, Server

TABLES = ["region", "nation", "supplier", "customer", "part", "partsupp", "orders", "lineitem"]
ROW_GROUPS = 10


def generate(scale: float) -> Path:
    """A folder with a file for each table, written as in the Fusion paper: by pyarrow, with
    dictionaries and Snappy, and `lineitem` in ten row groups. It is kept for later runs."""
    folder = ROOT / "target" / "data" / f"tpch-{scale:g}"
    if folder.exists():
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as name:
        raw, done = Path(name) / "raw", Path(name) / "done"
        generator = Path(sys.executable).with_name("tpchgen-cli")
        arguments = ["parquet", "--scale-factor", str(scale), "--output-dir", str(raw)]
        subprocess.run([generator, *arguments], check=True, capture_output=True)
        done.mkdir()
        rows = math.ceil(pq.read_metadata(raw / "lineitem.parquet").num_rows / ROW_GROUPS)
        for table in TABLES:
            source = pq.ParquetFile(raw / f"{table}.parquet")
            fields = source.schema_arrow
            plain = [f.with_type(pa.string()) if f.type == "string_view" else f for f in fields]
            with pq.ParquetWriter(done / f"{table}.parquet", pa.schema(plain)) as writer:
                for batch in source.iter_batches(rows):
                    writer.write_batch(batch.cast(writer.schema), row_group_size=rows)
        with suppress(OSError):  # Another process may have been quicker.
            done.rename(folder)
    return folder


def load(server: Server, folder: Path) -> None:
    for table in TABLES:
        server.run("put", folder / f"{table}.parquet", "--table", table)


@cache
def queries() -> dict[int, str]:
    """The texts that DuckDB's TPC-H extension ships."""
    extension = next(Path(str(files("duckdb_extension_tpch"))).rglob("tpch.duckdb_extension"))
    with duckdb.connect() as connection:
        connection.load_extension(str(extension))
        return dict(connection.sql("from tpch_queries()").fetchall())


def answers(folder: Path) -> dict[int, pa.Table]:
    with duckdb.connect() as connection:
        for table in TABLES:
            connection.read_parquet(str(folder / f"{table}.parquet")).create_view(table)
        return {number: connection.sql(sql).to_arrow_table() for number, sql in queries().items()}


def difference(ours: pa.Table, theirs: pa.Table) -> str | None:
    """The first place where two answers differ, rows in order."""
    if ours.shape != theirs.shape:
        return f"shape {ours.shape} against {theirs.shape}"
    for name, left, right in zip(ours.column_names, ours.columns, theirs.columns, strict=True):
        for row, (a, b) in enumerate(zip(left.to_pylist(), right.to_pylist(), strict=True)):
            if not _same(a, b):
                return f"{name}[{row}] is {a!r} against {b!r}"
    return None


def _same(ours: Any, theirs: Any) -> bool:
    # DuckDB divides decimals as doubles; DataFusion keeps decimals and cuts them at their scale.
    if isinstance(ours, Decimal) and isinstance(theirs, float):
        last_digit = 10.0 ** int(ours.as_tuple().exponent)
        return math.isclose(ours, theirs, rel_tol=1e-12, abs_tol=last_digit)
    if isinstance(ours, float) and theirs is not None:
        return math.isclose(ours, theirs, rel_tol=1e-12)
    return bool(ours == theirs)

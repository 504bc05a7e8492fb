"""Files from other writers. `scripts/test --corpus DIR` says where they are."""

import math
import os
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from harness.server import Server, query
from support import MODES, query_on_nodes, rows

CORPUS = Path(os.environ["PARQUET_CORPUS"])
TESTING = CORPUS / "parquet-testing"
FILES = sorted(TESTING.rglob("*.parquet"))
assert FILES, f"no Parquet files under {TESTING}"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("corpus") / "store") as server:
        yield server


@pytest.fixture
def opened(store):
    """Puts a file as table `t`, and yields a connection in each pushdown mode."""

    def connections(path, layout="auto"):
        for entry in store.report("ls"):
            store.run("rm", entry["key"])
        store.run("put", path, "--table", "t", "--layout", layout)
        for mode in MODES:
            with store.connect() as connection:
                query(connection, f"set facstore.pushdown = '{mode}'")
                yield connection

    return connections


def comparable(column):
    """Python values in which NaN equals itself, and times are counts, which cannot overflow."""
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if pa.types.is_timestamp(column.type):
        return [column.type.unit, *column.cast(pa.int64()).to_pylist()]
    if pa.types.is_floating(column.type):
        return [repr(value) for value in column.cast(pa.float64()).to_pylist()]
    if pa.types.is_struct(column.type):
        return [column.is_null().to_pylist(), *map(comparable, column.flatten())]
    return column.to_pylist()


def read(path):
    return pq.ParquetFile(path, coerce_int96_timestamp_unit="us").read()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_round_trips_and_reads_as_pyarrow_does(store, opened, tmp_path, path):
    expected = read(path)
    if path.name == "int96_from_spark.parquet":
        # pyarrow overflows on the last value, in the year 290000. The corpus lists the right one.
        micros = [*expected["a"].cast(pa.int64()).to_pylist()[:-1], 9089380393200000000]
        expected = pa.table({"a": pa.array(micros, pa.timestamp("us"))})
    for layout in ["auto", "chunks", "fixed"]:
        for connection in opened(path, layout):
            found = query_on_nodes(connection, "select * from t")
            assert found.column_names == expected.column_names
            for name, ours, theirs in zip(
                found.column_names, found.columns, expected.columns, strict=True
            ):
                assert comparable(ours) == comparable(theirs), name
        store.run("get", f"public/t/{path.name}", tmp_path / "back")
        assert (tmp_path / "back").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_pruning_loses_no_row(opened, path):
    """A filter in WHERE meets the file's statistics. The same filter in an aggregate does not."""
    connections = opened(path)
    connection = next(connections)
    table = query(connection, "select * from t")
    for field in [field for field in table.schema if not pa.types.is_nested(field.type)][:11]:
        name, present = f'"{field.name}"', pc.drop_null(table[field.name])
        cases = [(f"{name} is null", None), (f"{name} is not null", None)]
        if len(present) > 0:
            ordered = present.take(pc.sort_indices(present))
            samples = [
                pa.table([ordered.slice(at, 1)], ["v"])
                for at in {0, len(ordered) // 2, len(ordered) - 1}
            ]
            cases += [
                (f"{name} {op} ?", sample) for op in ["=", "<>", "<", ">="] for sample in samples
            ]
        for condition, sample in cases:
            pruned = query(connection, f"select count(*) from t where {condition}", sample)
            full = query(
                connection, f"select count(case when {condition} then 1 end) from t", sample
            )
            assert rows(pruned) == rows(full), (condition, sample)
    connections.close()


def test_nan_sorts_above_all_numbers(opened):
    for connection in opened(CORPUS / "cases/nan.parquet"):
        assert rows(query(connection, "select id from t where x > 5")) == [(2,)]
        assert rows(query(connection, "select id from t where x <> 1")) == [(2,), (3,)]
        assert math.isnan(query(connection, "select max(x) from t")[0][0].as_py())


def test_int96_reaches_the_year_9999(opened):
    for connection in opened(TESTING / "int96_from_spark.parquet"):
        found = query(connection, "select a from t")["a"]
        assert found.type == pa.timestamp("us")
        assert found.cast(pa.int64())[2].as_py() == 253402225200000000


def test_truncated_bounds_are_not_taken_for_values(opened):
    path = TESTING / "binary_truncated_min_max.parquet"
    table = read(path)
    for connection in opened(path):
        for name in table.column_names:
            bounds = tuple(pc.min_max(table[name]).as_py().values())
            assert rows(query(connection, f"select min({name}), max({name}) from t")) == [bounds]
            for bound in bounds:
                assert rows(
                    query(connection, f"select {name} from t where {name} = ?", [bound])
                ) == [(bound,)]

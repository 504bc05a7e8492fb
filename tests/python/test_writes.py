"""Writes through ADBC: once, whole, and side by side."""

import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from adbc_driver_manager import Error

from harness.cluster import Cluster
from harness.server import query
from support import eventually, fetched, rows


@pytest.fixture
def cursor(server):
    with server.connect() as connection, connection.cursor() as opened:
        yield opened


def contents(server, table="t"):
    return rows(server.query(f"select * from {table}"))


def test_statements_that_are_never_fetched_happen_once(server, cursor):
    cursor.execute("create table t (n int not null, s text)")
    cursor.execute("insert into t values (1, 'a')")
    cursor.execute("insert into t values (1, 'a')")
    cursor.execute("insert into t (s, n) values (?, ?)", [None, 2])
    cursor.executescript("update t set n = n + 10")
    cursor.executemany("insert into t values (?, ? || '!')", [(3, "x"), (4, "y")])
    assert cursor.rowcount == 2
    cursor.executemany("delete from t where n = ?", [(4,), (99,)])
    assert cursor.rowcount == 1
    cursor.adbc_prepare("delete from t")
    assert contents(server) == [(11, "a"), (11, "a"), (12, None), (3, "x!")]
    assert rows(server.query("select count(*), min(n) from t")) == [(4, 3)]


def test_ingest_in_all_four_modes(server, cursor):
    data = pa.table({"n": [1], "s": pa.array(["a"]).dictionary_encode()})
    with pytest.raises(Error, match="does not exist"):
        cursor.adbc_ingest("t", data, mode="append")
    assert cursor.adbc_ingest("t", data, mode="create_append") == 1
    with pytest.raises(Error, match="already exists"):
        cursor.adbc_ingest("t", data, mode="create")
    cursor.adbc_ingest("T", pa.table({"S": ["b"], "n": pa.array([2], pa.int8())}), mode="append")
    cursor.adbc_ingest("t", pa.table({"n": [3.0]}), mode="create_append")
    for bad, cause in [
        ({"n": [1.5]}, "cannot hold"),
        ({"n": ["1"]}, "cannot hold"),
        ({"x": [1]}, "no column"),
    ]:
        with pytest.raises(Error, match=cause):
            cursor.adbc_ingest("t", pa.table(bad), mode="append")
    assert contents(server) == [(1, "a"), (2, "b"), (3, None)]
    cursor.adbc_ingest("t", pa.table({"other": [True]}), mode="replace")
    assert contents(server) == [(True,)]
    cursor.execute("create schema s")
    cursor.adbc_ingest("t", data, mode="create", db_schema_name="s")
    assert contents(server, "s.t") == [(1, "a")]


def test_an_ingest_that_fails_midway_changes_nothing(server, cursor):
    batch = pa.record_batch({"n": [1]})
    cursor.adbc_ingest("t", batch)
    before = server.files()

    def batches():
        yield batch
        raise ValueError("the source broke")

    with pytest.raises((Error, ValueError)):
        cursor.adbc_ingest(
            "t", pa.RecordBatchReader.from_batches(batch.schema, batches()), mode="append"
        )
    assert contents(server) == [(1,)] and server.files() == before


def test_a_client_killed_in_mid_ingest_stores_nothing(server):
    server.run("sql", "create table t (n bigint)")
    loader = """
import os, sys, time, pyarrow as pa, pyarrow.flight as flight
data = pa.table({"n": [1]})
writer, _ = flight.connect(sys.argv[1]).do_put(flight.FlightDescriptor.for_path("t"), data.schema)
writer.write_table(data)
time.sleep(1)
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", loader, server.url], check=True)
    state = "select state from system.queries where sql like '-- ingest%'"
    eventually(lambda: rows(server.query(state)) in [[("cancelled",)], [("failed",)]])
    assert contents(server) == []


def test_a_ten_mebibyte_batch_becomes_parquet_that_suits_the_layout(server, cursor):
    count = (10 << 20) // 8
    cursor.adbc_ingest("t", pa.record_batch({"n": pa.array(range(count))}))
    assert rows(server.query("select count(*), max(n) from t")) == [(count, count - 1)]
    (entry,) = server.report("ls")
    metadata = pq.read_metadata(pa.BufferReader(fetched(server, entry["key"])))
    assert metadata.num_row_groups == 10 and metadata.row_group(0).column(0).has_column_index


def test_pandas_to_sql_with_replace(server):
    frame = pd.DataFrame({"Name": ["a", None], "at": pd.to_datetime(["2020-01-01", "2021-01-01"])})
    with server.connect() as connection:
        for mode in ["fail", "append", "replace", "append"]:
            frame.to_sql("Frame", connection, if_exists=mode, index=False)
        found = pd.read_sql("select * from Frame", connection)
    pd.testing.assert_frame_equal(found, pd.concat([frame, frame], ignore_index=True))


def test_only_the_affected_objects_are_rewritten(server, cursor, parquet):
    server.run(
        "put", *(parquet(str(n), {"ID": [2 * n, 2 * n + 1]}) for n in range(4)), "--table", "t"
    )
    created = lambda: dict(rows(server.query("select key, created_at from system.objects")))  # noqa: E731
    before = created()
    cursor.execute("delete from t where id in (2, 3, 4)")
    cursor.execute("update T set id = -id where Id = 6")
    after = created()
    assert [key[9] for key in after] == ["0", "2", "3"]
    assert [after[key] == before[key] for key in after] == [True, False, False]
    assert contents(server) == [(0,), (1,), (5,), (-6,), (7,)]


def test_random_writes_agree_with_duckdb(server, cursor):
    seeded = random.Random(1)
    oracle = duckdb.connect()

    def condition():
        a, b = seeded.randrange(20_000), seeded.randrange(9)
        return seeded.choice(
            [
                f"id between {a} and {a + 3000}",
                f"n = {b} and id > {a}",
                f"not (n <> {b} or id % 3 = 0)",
                f"id in (select max(id) - {b} from t group by n)",
                f"exists (select 1 from t u where u.id = t.id + 1 and u.n = {b} and u.id < {a})",
                f"n is null and id < {a}",
                f"id > (select avg(id) from t) and n = {b}",
                f"id < {a // 4}",
            ]
        )

    statements = ["create table t (id bigint, n int, s text)"]
    for step in range(30):
        source = f"generate_series({step * 700}, {step * 700 + 9000}) g(v)"
        insert = f"insert into t select v, nullif(v % 9, 8), 'r' || v from {source}"
        update = f"update t set n = (n + 1) % 9, s = upper(s) where {condition()}"
        statements.append([insert, update, f"delete from t where {condition()}"][step % 3])
    for sql in statements:
        changed = oracle.execute(sql).fetchone()
        cursor.executemany(sql, None)
        assert cursor.rowcount == (changed[0] if changed else 0), sql
    everything = "select * from t order by 1, 2 nulls last, 3"
    assert rows(server.query(everything)) == oracle.execute(everything).fetchall()


def test_compaction_keeps_the_rows_and_their_order(server, cursor):
    cursor.execute("create table t (n int)")
    for n in range(5):
        cursor.execute("insert into t values (?)", [n])
    assert server.report("compact", "t") == {"merged_objects": 5}
    assert server.report("compact", "t") == {"merged_objects": 0}
    assert contents(server) == [(n,) for n in range(5)] and len(server.report("ls")) == 1
    eventually(lambda: len(server.files()) == 9 + 4)


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path, 3, ["--code", "2+1"]) as running:
        yield running


def test_concurrent_writers_lose_nothing_and_readers_see_snapshots(cluster):
    cluster[0].run(
        "sql",
        "create table t (id int, n int); insert into t values (0, 0); insert into t values (1, 0)",
    )
    finished = threading.Event()

    def write(worker):
        with cluster[worker % 3].connect() as connection:
            for step in range(4):
                query(
                    connection,
                    "update t set n = n + case id when 0 then 1 else -1 end where id < 2",
                )
                query(connection, f"insert into t values ({10 + 4 * worker + step}, 0)")
        cluster[worker % 3].run("compact", "t")

    def read():
        sums = set()
        while not finished.is_set():
            sums.update(rows(cluster[1].query("select sum(n) from t")))
        return sums

    with ThreadPoolExecutor(7) as pool:
        reading = pool.submit(read)
        try:
            list(pool.map(write, range(6)))
        finally:
            finished.set()
    assert reading.result() == {(0,)}
    assert sorted(contents(cluster[2])) == [(0, 24), (1, -24), *((n, 0) for n in range(10, 34))]


def test_a_write_of_more_objects_than_an_etcd_transaction_holds(cluster, parquet):
    cluster[0].run(
        "put", *(parquet(f"{n:03}", {"n": [n, -n]}) for n in range(1, 131)), "--table", "s.t"
    )
    cluster[1].run("sql", "delete from s.t where n < 0")
    assert contents(cluster[2], "s.t") == [(n,) for n in range(1, 131)]
    cluster[2].run("sql", "drop schema s cascade")
    assert cluster[0].report("ls") == []
    eventually(lambda: not cluster.files())

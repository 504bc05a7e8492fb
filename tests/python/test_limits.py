"""Past each limit comes an error that names it, and the server goes on."""

import time
from contextlib import ExitStack

import pyarrow as pa
import pytest
from adbc_driver_manager import Error
from pyarrow import flight

from harness.server import Server, query
from support import eventually, rows

ENDLESS = "select sum(value) from generate_series(1, 1000000000000000)"


def refused(server, sql, cause):
    with pytest.raises((Error, OSError, pa.ArrowException), match=cause):
        server.query(sql)
    assert rows(server.query("select 1")) == [(1,)]


def test_a_sort_spills_and_a_join_that_cannot_fails(tmp_path):
    columns = "value * 7919 % 2000003 as n, lpad(value::text, 60) as pad"
    numbers = f"(select {columns} from generate_series(1, 1500000))"
    with Server(tmp_path / "store", "--memory-limit", "48MiB") as server:
        plan = server.query(f"explain analyze select * from {numbers} order by n")["plan"][
            0
        ].as_py()
        assert any("SortExec" in line and "spill_count=0" not in line for line in plan.splitlines())
        join = f"select max(a.pad || b.pad) from {numbers} a join {numbers} b on a.n = b.n + 1"
        refused(server, join, "memory-limit")


def test_the_timeout_also_ends_a_write_and_leaves_nothing(tmp_path):
    with Server(tmp_path / "store", "--query-timeout", "2s") as server:
        refused(server, ENDLESS, "timeout")
        refused(
            server,
            "create table t as select * from generate_series(1, 1000000000000000)",
            "timeout",
        )
        assert server.report("ls") == []


def test_concurrent_queries_and_a_client_that_goes_away(tmp_path):
    with Server(tmp_path / "store", "--max-queries", 2) as server:
        with flight.connect(server.url) as client:
            readers = [client.do_get(flight.Ticket(ENDLESS)) for _ in range(2)]
            assert "limit of 2 statements" in server.refuse("sql", "select 1")
            server.run("status")
            for reader in readers:
                reader.cancel()
        eventually(lambda: server.attempt("sql", "select 1").returncode == 0)


def test_a_client_that_goes_away_stops_the_scan(server, parquet):
    path = parquet("t", {"n": pa.array(range(4_000_000))}, row_group_size=20_000)
    server.run("put", path, "--table", "t")
    with flight.connect(server.url) as client:
        reader = client.do_get(flight.Ticket("select n, repeat('x', 100) from t where n % 2 = 0"))
        reader.read_chunk()
        reader.cancel()
    figures = "select state, chunks_filtered + chunks_fetched from system.queries where id = 1"
    eventually(lambda: rows(server.query(figures))[0][0] == "cancelled")
    stopped = rows(server.query(figures))
    time.sleep(1)
    assert rows(server.query(figures)) == stopped and 0 < stopped[0][1] < 200


def test_idle_connections_make_room_and_busy_ones_do_not(tmp_path):
    with Server(tmp_path / "store", "--max-connections", 3) as server, ExitStack() as stack:
        idle = [stack.enter_context(server.connect()) for _ in range(3)]
        query(idle[0], "set facstore.pushdown = 'never'")
        time.sleep(1)
        with ExitStack() as busy:
            clients = [busy.enter_context(flight.connect(server.url)) for _ in range(3)]
            readers = [client.do_get(flight.Ticket(ENDLESS)) for client in clients]
            assert "limit of 3 busy connections" in server.refuse("status")
            for reader in readers:
                reader.cancel()
        time.sleep(1)
        assert rows(query(idle[0], "show facstore.pushdown")) == [("facstore.pushdown", "never")]


def test_long_and_deep_sql(server, parquet):
    server.run("put", parquet("t", {"n": [1, 5000]}), "--table", "t")
    refused(server, "select 1 --" + "x" * (1 << 20), "may have 1048576 bytes")
    refused(server, "select " + "(" * 100 + "1" + ")" * 100, "RecursionLimit")
    for chain in [
        "select 1" + "+1" * 300_000,
        "select 1, 1" + " union select 1, 1" * 50_000,
        "select 1" + "::int" * 200_000,
    ]:
        refused(server, chain, "nests too deeply")
    in_list = f"select n from t where n in ({', '.join(map(str, range(2, 8000)))})"
    ors = "select n from t where " + " or ".join(f"n < {-n}" for n in range(150)) + " or n > 2"
    sums = "select n from t where n" + " + 1" * 600 + " > 2000"
    for sql in [in_list, ors, sums]:
        assert rows(server.query(sql)) == [(5000,)]


def test_one_sort_leaves_room_for_the_scan_that_feeds_it(tmp_path, parquet):
    # Small row groups fill the sort to the brim, and a large one comes when it is full.
    text = [f"{n * 7919 % 1_000_003:0200}" for n in range(20_000)]
    small = parquet("1", {"s": text[:500] * 8}, row_group_size=500, use_dictionary=False)
    large = parquet("2", {"s": text[:12_000]}, use_dictionary=False, compression="none")
    with Server(tmp_path / "store", "--memory-limit", "48MB") as server:
        for number in range(30):
            server.run("put", [small, small, large][number % 3], "--key", f"public/t/{number}")
        with server.connect() as connection:
            query(connection, "set datafusion.execution.target_partitions = 1")
            found = query(connection, "select s from t order by s")["s"].to_pylist()
        assert found == sorted(text[:500] * 160 + text[:12_000] * 10)

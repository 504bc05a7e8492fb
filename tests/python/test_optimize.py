"""Optimized tables on an embedded store."""

import random
import subprocess

import duckdb
import pyarrow as pa
import pytest
from adbc_driver_manager import Error

from harness import tpch
from harness.server import Server, last_query, query
from support import eventually, fetched, rows


def columns(count, seed=0):
    dice = random.Random(seed)
    drawn = {name: [dice.randrange(100_000) for _ in range(count)] for name in "abc"}
    return pa.table({**drawn, "x": [dice.random() for _ in range(count)]})


def plan(connection, sql):
    return query(connection, f"explain {sql}")["plan"][-1].as_py()


def forcing(server, mode="always"):
    connection = server.connect()
    query(connection, f"set facstore.copies = '{mode}'")
    return connection


def super_extents(server):
    return {row[0] for row in rows(server.query("select super_extent from system.extents"))}


def test_a_filter_on_any_dimension_is_pruned_and_undo_leaves_nothing(server, parquet):
    t = columns(300_000)
    path = parquet("t", t)
    server.run("put", path, "--table", "t")
    files, listing = server.files(), server.report("ls")
    assert "Copies: 3." in server.run("optimize", "t", "--dimensions=a,B,c", "--dry-run")
    assert server.files() == files
    shown = server.run("optimize", "T", "--dimensions", "a,B,c")
    assert shown.index("will take about") < shown.index("Done")
    assert (
        server.report("ls") == listing and fetched(server, listing[0]["key"]) == path.read_bytes()
    )
    status = server.report("status")
    assert (status["objects"], status["tolerable_failures"]) == (1, 3)
    assert 1.5 < status["copy_bytes"] / path.stat().st_size < 3

    with server.connect() as connection, forcing(server, "never") as plain:
        for name in "abc":
            sql = f"select a, b, c, x from t where {name} between 41000 and 41999 order by 1, 2, 3"
            assert f"copy={name}" in plan(connection, sql)
            assert rows(query(connection, sql)) == duckdb.sql(sql).fetchall()
            figures = last_query(connection)
            query(plain, sql)
            # Buckets here are single pages, so only whole extents are pruned.
            assert last_query(plain)["bytes_scanned"] > 8 * figures["bytes_scanned"]
            assert figures["chunks_filtered"] > 0 and figures["chunks_projected_remotely"] > 0
        assert "copy=" not in plan(connection, "select a from t where x < 0.01")

    assert "Removed" in server.run("optimize", "t", "--undo")
    eventually(lambda: server.files() == files)
    assert "needs 1 to 3 dimensions" in server.refuse("optimize", "t")


def test_later_rows_show_at_once_and_stale_ones_never(server, parquet):
    oracle = duckdb.connect()
    for name in "12":
        server.run("put", parquet(name, columns(3000, name)), "--table", "t")
    oracle.register("source", server.query("select * from t"))
    oracle.sql("create table t as from source")
    server.run("optimize", "t", "--dimensions", "a,b", "--super-extent-size", "1")
    assert len(super_extents(server)) == 2
    writes = [
        "insert into t values (5, 5, 5, 0.5), (null, 7, 7, 0.5)",
        "delete from t where c % 500 = 1",
        "update t set a = a + 1 where b < 200",
    ]
    checks = [
        "select * from t where a < 9000 order by 1, 2, 3",
        "select a, count(*), sum(b) from t group by a order by a nulls last",
    ]
    with forcing(server) as connection:
        for write in writes:
            oracle.sql(write)
            for statement in [write, "optimize t"]:
                query(connection, statement)
                for sql in checks:
                    assert rows(query(connection, sql)) == oracle.sql(sql).fetchall(), statement
            assert "copy=a" in plan(connection, checks[0]) and len(super_extents(server)) == 1
        assert query(connection, "explain optimize t")["rows"].to_pylist() == [0]

        # One more column leaves the copies good, and another type does not.
        server.run("put", parquet("3", {"a": [1], "new": ["n"]}), "--table", "t")
        sql = "select count(*), count(new) from t where a < 9000"
        counts = rows(query(connection, sql))
        assert counts[0][1] == 1 and "copy=a" in plan(connection, sql)
        server.run("put", parquet("4", {"a": [9000.5]}), "--table", "t")
        assert rows(query(connection, sql)) == counts and "copy=" not in plan(connection, sql)
        query(connection, "optimize t")
        assert rows(query(connection, sql)) == counts and "copy=a" in plan(connection, sql)
        query(connection, "drop table t")
    eventually(lambda: server.files() == [])


def test_boundaries_cope_with_skew_and_nulls(server, parquet):
    dice = random.Random(0)
    skewed = [
        dice.choice([None, 7, 7, int(1.0002 ** dice.randrange(99_999))]) for _ in range(80_000)
    ]
    long = ["é" * 20 + f"{dice.random()}" * 5 for _ in skewed]
    few = [dice.choice("xyz") for _ in skewed]
    server.run("put", parquet("t", {"skewed": skewed, "long": long, "few": few}), "--table", "t")
    server.run("sql", "optimize table t dimensions (skewed, long, few)")
    sql = "select rows from system.extents where dimension = '{}' order by \"partition\""
    sizes = {
        name: server.query(sql.format(name))["rows"].to_pylist()
        for name in ["skewed", "long", "few"]
    }
    *others, nulls = sizes["skewed"]
    others.remove(max(others))
    assert nulls == skewed.count(None) and len(others) == 16 and max(others) < 1.5 * min(others)
    assert len(sizes["long"]) == 17 and max(sizes["long"]) < 1.5 * min(sizes["long"])
    assert sizes["few"] == [few.count(each) for each in "xyz"]


def test_a_killed_run_goes_on_where_it_stopped(server, parquet):
    for name in range(6):
        server.run("put", parquet(str(name), columns(20_000, name)), "--table", "t")
    sql = "select count(*), sum(b) from t where a < 5000"
    expected = server.query(sql)
    command = ["optimize", "t", "--dimensions", "a,b", "--super-extent-size", "1"]
    running = subprocess.Popen(server.command(*command), stdout=subprocess.DEVNULL)
    eventually(lambda: server.query(sql) == expected and super_extents(server))
    server.restart()
    done = super_extents(server)
    assert running.wait() != 0 and 0 < len(done) < 6 and server.query(sql) == expected
    assert server.report(*command)["super_extents"] == 6 - len(done)
    assert super_extents(server) > done and server.query(sql) == expected


def test_a_table_larger_than_memory_is_sorted_and_then_joined_in_slices(tmp_path, parquet):
    count = 1_200_000
    t = pa.table({"k": pa.array(random.Random(0).sample(range(count), count))})
    t = t.append_column("v", [range(count)]).append_column("w", t["k"])
    sql = "select count(*), sum(a.v - b.v + a.w - b.w) from t a join t b using (k)"
    with Server(tmp_path / "store", "--memory-limit", "24MB") as server:
        server.run("put", parquet("t", t, row_group_size=50_000), "--table", "t")
        with server.connect() as connection:
            with pytest.raises((Error, OSError, pa.ArrowException), match="(?i)memory|exhausted"):
                query(connection, sql)
            server.run("optimize", "t", "--dimensions", "k")
            assert rows(query(connection, sql)) == [(count, 0)]
            figures = last_query(connection)
        # Each extent serves several slices, and is still read about once for each side.
        assert figures["slices"] >= 2 * server.query("select * from system.extents").num_rows
        assert figures["bytes_scanned"] < 2 * 1.15 * server.report("status")["copy_bytes"]


def test_tpch_on_shared_dimensions(server, tpch_folder, tpch_answers):
    tpch.load(server, tpch_folder)
    server.run("optimize", "lineitem", "--dimensions", "l_partkey,l_orderkey,l_shipdate")
    server.run("optimize", "part", "--dimensions", "p_partkey=lineitem.l_partkey")
    server.run("sql", "optimize orders dimensions (o_orderkey like lineitem.l_orderkey, o_custkey)")
    server.run("optimize", "customer", "--dimensions", "c_custkey=public.orders.o_custkey")
    sliced = set()
    with forcing(server) as connection:
        for number, sql in tpch.queries().items():
            assert tpch.difference(query(connection, sql), tpch_answers[number]) is None, number
            if last_query(connection)["slices"]:
                sliced.add(number)
    assert sliced >= {3, 4, 12, 13, 14, 17, 18, 19}


def test_suggestions_follow_the_history(server, parquet):
    server.run("put", parquet("t", columns(20_000)), "--table", "t")
    server.run("put", parquet("u", {"it's": range(3000)}), "--table", "u")
    assert "No recent query" in server.run("optimize", "--suggest")
    history = ["select sum(x) from t where b between 10 and 900"] * 3
    history += ["select x from t where c % 100 = 1", 'select x from t join u on a = "it\'s"']
    for sql in history:
        server.query(sql)
    found = [
        (s["table"], s["dimension"], s["queries"]) for s in server.report("optimize", "--suggest")
    ]
    assert found == [("public.t", "b", 3), ("public.t", "a", 1), ("public.u", "it's=public.t.a", 1)]
    assert len(server.report("optimize", "u", "--suggest")) == 1
    for line in server.run("optimize", "--suggest").splitlines()[-2:]:
        command = line.replace("facstore", server.command()[0], 1) + f" --server {server.url}"
        subprocess.run(command, shell=True, check=True, env=server.env, capture_output=True)
    with forcing(server) as connection:
        assert "SlicedExec" in plan(connection, history[-1])


def test_what_cannot_be_done_is_refused_by_name(server, parquet):
    server.run("put", parquet("t", {"a": [1], "s": ["x"], "l": [[1]]}), "--table", "t")
    server.run("sql", "create table u (a bigint, s text); optimize u dimensions (a)")
    refusals = {
        "a,nope": 'no column "nope"',
        "l": "cannot be a dimension",
        "a,A": "given twice",
        "a,s,a,s": "1 to 3",
        "a=u": "should be COLUMN",
        "a=missing.a": "missing",
        "s=u.s": 'optimize table public.u on "s" first',
        "s=u.a": "cannot share",
    }
    for dimensions, cause in refusals.items():
        assert cause in server.refuse("optimize", "t", "--dimensions", dimensions)
    assert "not BY" in server.refuse("sql", "optimize t BY (a)")
    server.run("optimize", "t", "--dimensions", "a")
    (key,) = server.query("select key from system.extents")["key"].to_pylist()
    assert "kept for copies" in server.refuse("rm", key)
    assert "kept for copies" in server.refuse(
        "put", parquet("x", {"a": [2]}), "--key", key, "--replace"
    )


def test_odd_names_and_a_time_zone_change_no_answer(server, parquet):
    odd = columns(3000).rename_columns(["A", "facstore bucket", "facstore partition", "x"])
    odd = odd.append_column("at", [["2020-01-01T00:00:00"] * 3000])
    server.run("put", parquet("0", {"a": [1]}), parquet("1", odd), "--table", "day=1")
    server.run("optimize", "day=1", "--dimensions", "a,x")
    sql = 'select a, max(to_unixtime(at)), sum("facstore bucket"){} from "day=1" group by 1'
    with forcing(server) as connection, forcing(server, "never") as plain:

        def slices_of_same(more=""):
            answers = [query(each, sql.format(more)).sort_by("a") for each in [plain, connection]]
            assert answers[0] == answers[1]
            return last_query(connection)["slices"]

        for each in [connection, plain]:
            query(each, "set time zone '+05:00'")
        assert slices_of_same() > 0
        server.run("put", parquet("2", {"day": [2]}), "--table", "day=1")
        assert slices_of_same(", count(day)") > 0
        server.run("put", parquet("3", {"a": [1], "A": [2]}), "--table", "day=1")
        assert slices_of_same() == 0

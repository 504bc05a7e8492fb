"""TPC-H through ADBC, against DuckDB."""

import itertools

import pushdown
import pyarrow.parquet as pq
import pytest
from adbc_driver_manager import Error

from harness import tpch
from harness.server import query
from support import MODES, assert_tpch, query_on_nodes


@pytest.mark.parametrize("mode", MODES)
def test_all_queries(server, tpch_folder, tpch_answers, mode):
    tpch.load(server, tpch_folder)
    with server.connect() as connection:
        query(connection, f"set facstore.pushdown = '{mode}'")
        for number, sql in tpch.queries().items():
            found = query_on_nodes(connection, sql)
            assert tpch.difference(found, tpch_answers[number]) is None, number


@pytest.mark.parametrize("restart", [False, True])
def test_all_queries_with_three_nodes_deleted(server, tpch_folder, tpch_answers, restart):
    tpch.load(server, tpch_folder)
    stripe = server.report("inspect", "public/lineitem/lineitem.parquet")["stripes"][0]
    addresses = {node["id"]: node["address"] for node in server.report("status")["nodes"]}
    server.delete_nodes(*(int(addresses[block["node"]].split("/")[1]) for block in stripe[:3]))
    if restart:
        server.restart()
    assert_tpch(server, tpch_answers)
    status = server.report("status")
    assert sum(node["up"] for node in status["nodes"]) == 6
    assert status["degraded_stripes"] > 0 and status["unreadable_stripes"] == 0


def test_any_three_nodes_may_go(server, tpch_folder, tpch_answers):
    server.run("put", tpch_folder / "lineitem.parquet", "--table", "lineitem")
    for lost in itertools.combinations(sorted((server.data / "nodes").iterdir()), 3):
        hidden = [path.rename(path.with_suffix(".away")) for path in lost]
        server.restart()
        assert_tpch(server, tpch_answers, [6])
        for path in hidden:
            path.rename(path.with_suffix(""))


def test_four_nodes_gone_is_an_error_not_a_short_answer(server, tpch_folder):
    server.run("put", tpch_folder / "lineitem.parquet", "--table", "lineitem")
    server.query("select * from lineitem limit 1")
    server.delete_nodes(0, 1, 2, 3)
    with pytest.raises((Error, OSError), match="unavailable, try again"):
        server.query("select * from lineitem")


def test_auto_moves_about_the_bytes_of_the_better_forced_mode(server):
    path = tpch.generate(0.05) / "lineitem.parquet"
    server.run("put", path, "--table", "lineitem")
    names = pq.read_schema(path).names
    with server.connect() as connection:
        for column in [names[1], names[4], names[5], names[8], names[10], names[15]]:
            swept = list(pushdown.cases(path, column, [0.001, 0.05, 0.25, 1.0]))
            ratio, case = pushdown.worst_ratio(connection, "lineitem", swept)
            # Chunks this small make a request's few hundred bytes count, so they are allowed for.
            moved = pushdown.measure(connection, "lineitem", "auto", case)
            assert moved - 600 * tpch.ROW_GROUPS <= pushdown.TARGET * moved / ratio, case

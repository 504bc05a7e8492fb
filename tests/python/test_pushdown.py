"""Aggregates, top-k and join filters on the nodes, and the cache, against DuckDB."""

import time
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import tpch
from harness.cluster import Cluster
from harness.server import Server, last_query, query
from support import MODES, rows

ROWS, GROUP_ROWS = 540_000, 90_000


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Row groups of several filter windows, with NULLs, and a dictionary that fills up."""
    folder, rng = tmp_path_factory.mktemp("files"), np.random.default_rng(1)

    def with_nulls(values):
        return pa.array(values, mask=rng.random(ROWS) < 0.03)

    cents = with_nulls(rng.integers(-(10**7), 10**7, ROWS)).cast(pa.decimal128(19, 0))
    facts = {
        "id": np.arange(ROWS),
        "kind": pa.array(["a", "bb", "ccc", ""]).take(with_nulls(rng.integers(0, 4, ROWS))),
        "shop": with_nulls(rng.integers(0, 3000, ROWS)),
        "wide": rng.integers(0, 20_000, ROWS) * 2**44,
        "price": pa.Array.from_buffers(pa.decimal128(15, 2), ROWS, cents.buffers()),
    }
    options = {"row_group_size": GROUP_ROWS, "dictionary_pagesize_limit": 200_000}
    pq.write_table(pa.table(facts), folder / "facts.parquet", **options)
    shops = {"shop": np.arange(20_000), "wide": np.arange(20_000) * 2**44}
    pq.write_table(pa.table({**shops, "size": shops["shop"] % 100}), folder / "shops.parquet")
    return {name: folder / f"{name}.parquet" for name in ["facts", "shops"]}


@pytest.fixture(scope="module", params=["embedded", "cluster"])
def store(request, files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    with Server(folder / "data") if request.param == "embedded" else Cluster(folder) as running:
        server = running if request.param == "embedded" else running[8]
        for name, path in files.items():
            server.run("put", path, "--table", name)
        yield server


@pytest.fixture
def ran(store, files):
    """Runs a query with the given settings, checks its answer, and returns its figures."""
    oracle = duckdb.connect()
    for name, path in files.items():
        oracle.read_parquet(str(path)).create_view(name)

    def once(sql, settings):
        with store.connect() as connection:
            for setting in ["facstore.cache = 'off'", *settings]:
                query(connection, f"set {setting}")
            found = query(connection, sql)
            assert tpch.difference(found, oracle.sql(sql).to_arrow_table()) is None
            return last_query(connection)

    def run(sql, *settings):
        # On a busy machine a node can be late, and is then rightly passed by for some seconds.
        deadline = time.monotonic() + 30
        while (figures := once(sql, settings))["tasks_taken_over"]:
            assert time.monotonic() < deadline, "tasks are always taken over"
            time.sleep(1)
        return figures

    return run


NEVER = "facstore.pushdown = 'never'"


@pytest.mark.parametrize("mode", MODES)
def test_filters_over_keys_plain_pages_and_nulls(ran, mode):
    for condition in [
        "price < -99000 and (kind <> 'a' or kind is null)",
        "shop = 7 and price > 0 or shop is null and price > 99000",
        "shop <> 0 and 3000.0 / shop > 500 and price > shop",
    ]:
        ran(f"select * from facts where {condition} order by id", f"facstore.pushdown = '{mode}'")


def test_aggregates_run_on_the_nodes(ran):
    sql = "select kind, sum(price * 2), min(shop), count(*) from facts where shop > 9 group by 1"
    sql += " order by 1"
    pushed, fetched = ran(sql), ran(sql, NEVER)
    assert (pushed["chunks_aggregated"], fetched["chunks_aggregated"]) == (6 * 3, 0)
    assert pushed["bytes_moved"] * 3 < fetched["bytes_moved"]
    assert ran("select sum(price), count(shop) from facts")["chunks_aggregated"] == 6 * 2


def test_a_grouping_that_does_not_reduce_is_not_pushed_for_long(ran):
    sql = "select max(n), count(*) from (select count(*) as n from facts group by {})"
    one = "datafusion.execution.target_partitions = 1"
    assert ran(sql.format("id"), one)["chunks_aggregated"] == 0
    assert ran(sql.format("id + 1"), one)["chunks_aggregated"] == 1
    assert ran(sql.format("id % 5"), one)["chunks_aggregated"] == 6


def test_a_top_ten_moves_ten_rows_of_each_row_group(ran):
    sql = "select * from facts order by price desc nulls last, id limit 10"
    assert ran(sql)["bytes_moved"] * 100 < ran(sql, NEVER)["bytes_moved"]
    # Nearly a quarter of the rows tie on the first key.
    ran("select * from facts order by kind nulls last, price nulls last, id limit 10")


def test_the_threshold_of_a_top_prunes_the_other_row_groups(ran):
    one = "datafusion.execution.target_partitions = 1"
    assert ran("select id, kind from facts order by id desc limit 3", one)["chunks_pruned"] == 10


@pytest.mark.parametrize("order", ["a.id desc", "b.id desc", "c.id nulls first", "c.id"])
def test_a_threshold_finds_its_own_column_under_joins(ran, order):
    few = "(select 539999 - id as id, id as at from facts where id % 1000 = 0)"
    sql = f"select a.id as a, b.id as b, c.id as c from {few} a join facts b on b.id = a.at "
    sql += f"left join facts c on c.id = a.at + 1 and c.shop < 2900 order by {order}, a.at limit 5"
    ran(sql, "datafusion.execution.target_partitions = 1", "datafusion.execution.batch_size = 16")


def test_a_constant_grouping_key_still_counts_as_sorted(ran):
    counted = "select k, kind, count(*) c from (select 'x' k, kind from facts) group by k, kind"
    ran(f"select kind, rank() over (partition by k order by c) r from ({counted}) order by r")


@pytest.mark.parametrize("key", ["shop", "wide"], ids=["bitmap", "bloom"])
def test_a_join_filters_its_probe_side_on_the_nodes(ran, key):
    sql = f"select count(*), sum(price) from facts join shops using ({key}) where size < 2"
    unfiltered = ran(sql, "datafusion.optimizer.enable_join_dynamic_filter_pushdown = false")
    assert ran(sql)["bytes_moved"] * 5 < unfiltered["bytes_moved"]


def test_each_round_of_a_recursive_query_joins_on_its_own_keys(ran):
    ran(
        "with recursive walk(n) as (select 1::bigint union all "
        "select id + 100000 from walk join facts on id = n) select n from walk order by n"
    )


def test_the_cache_holds_chunks_and_not_results(ran):
    on = "facstore.cache = 'on'"
    first = ran("select sum(price) from facts where shop < 1500", on)
    second = ran("select max(price) from facts where shop > 20", on)
    assert (first["cache_hits"], second["cache_hits"]) == (0, 12)
    assert first["bytes_scanned"] == second["bytes_scanned"]
    assert ran("select max(price) from facts where shop > 20")["cache_hits"] == 0


def test_the_cache_keeps_to_its_size(tmp_path, files):
    with Server(tmp_path / "data", "--cache-size", "2MB") as server, server.connect() as connection:
        server.run("put", files["facts"], "--table", "facts")
        for _ in range(2):
            query(connection, "select max(kind), max(price) from facts")
        # Only `kind` has chunks under a quarter of the cache.
        assert last_query(connection)["cache_hits"] == 6


def test_a_replaced_object_is_not_served_from_the_cache(server, parquet):
    for price in [Decimal("1.50"), Decimal("2.50")]:
        server.run("put", parquet("t", {"price": [price] * 9}), "--table", "t", "--replace")
        assert rows(server.query("select max(price) from t")) == [(price,)]

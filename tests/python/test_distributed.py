"""Joins and aggregations across the nodes."""

import os
import signal

import pyarrow as pa
import pytest
from adbc_driver_manager import Error

from harness import tpch
from harness.cluster import Cluster
from harness.server import last_query, query
from support import eventually, rows

KEY = "public/lineitem/lineitem.parquet"
NUMBERS = 1_000_000


def distributing(node):
    connection = node.connect()
    query(connection, "set facstore.distribute = 'always'")
    return connection


def test_all_of_tpch_also_with_three_nodes_killed(tmp_path, tpch_folder, tpch_answers):
    with Cluster(tmp_path) as cluster, distributing(cluster[0]) as connection:
        tpch.load(cluster[0], tpch_folder)
        for killed in [[], cluster.data_nodes(KEY)[:3]]:
            for at in killed:
                cluster[at].kill()
            across = 0
            for number, sql in tpch.queries().items():
                assert tpch.difference(query(connection, sql), tpch_answers[number]) is None, number
                across += last_query(connection)["stage_tasks"] > 0
            # The others read only tables of one row group, or aggregate all of theirs in the scan.
            assert across >= 17


@pytest.fixture
def cluster(tmp_path, parquet):
    numbers = {"n": pa.array(range(NUMBERS))}
    with Cluster(tmp_path) as running:
        path = parquet("t", numbers, row_group_size=50_000, use_dictionary=False)
        running[0].run("put", path, "--table", "t")
        yield running


def test_only_large_queries_are_distributed_and_scans_go_to_their_data(cluster):
    def ran(node, condition, numbers):
        with node.connect() as connection:
            query(connection, "set facstore.cache = 'off'")
            sql = f"select count(*), sum(a.n) from t a join t b using (n) where {condition}"
            assert rows(query(connection, sql)) == [(len(numbers), sum(numbers))]
            return last_query(connection)

    assert ran(cluster[0], "true", range(NUMBERS))["stage_tasks"] == 0
    # For this coordinator the join's hash table is large.
    small = cluster.add("--memory-limit", "16MB")
    figures = ran(small, "true", range(NUMBERS))
    assert figures["stage_tasks"] >= 12 and figures["bytes_moved"] > 0

    def reads_in_place():
        """All but the two chunks that packing has split. A node that is late is passed by."""
        figures = ran(small, "true", range(NUMBERS))
        return figures["chunks_projected_remotely"] >= 36 and figures["chunks_fetched"] <= 4

    eventually(reads_in_place)
    # With join filters it tries alone first, and turns to the others if memory runs out.
    assert ran(small, "a.n % 1000 = 0", range(0, NUMBERS, 1000))["stage_tasks"] == 0
    assert ran(small, "a.n % 1000 >= 0", range(NUMBERS))["stage_tasks"] >= 12


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_node_lost_before_the_first_row_means_a_retry(cluster, how):
    with distributing(cluster[0]) as connection:
        os.kill(cluster[cluster.data_nodes("public/t/t.parquet")[0]].process.pid, how)
        found = query(connection, "select n % 3, count(*) from t group by 1 order by 1")
        assert rows(found) == [(key, len(range(key, NUMBERS, 3))) for key in range(3)]
        assert last_query(connection)["stage_tasks"] > 0


def test_a_node_lost_after_the_first_row_means_an_error(cluster):
    # A billion rows, so no node can have finished.
    sql = "select a.n + b.n from t a join t b on a.n % 1000 = b.n % 1000"
    with distributing(cluster[0]) as connection, connection.cursor() as cursor:
        cursor.execute(sql)
        reader = cursor.fetch_record_batch()
        reader.read_next_batch()
        for at in cluster.data_nodes("public/t/t.parquet")[:3]:
            cluster[at].kill()
        with pytest.raises((Error, OSError, pa.ArrowException), match="unavailable, try again"):
            for _ in range(20_000):
                reader.read_next_batch()


def test_a_query_that_is_at_fault_gets_its_own_error(cluster):
    with distributing(cluster[0]) as connection, pytest.raises(Error, match="Divide by zero"):
        query(connection, "select n % 3, sum(1 / (n - 7)) from t group by 1")


def test_what_needs_all_the_rows_sees_them_all(cluster):
    one = "(select distinct n from t where n % 1000000 = 777777)"
    with distributing(cluster[0]) as connection:
        found = query(connection, f"select n % 2, count(*), {one} from t group by 1")
        assert sorted(rows(found)) == [(0, NUMBERS // 2, 777777), (1, NUMBERS // 2, 777777)]
        found = query(connection, "select n from t where n % 5 = 0 group by n order by n")
        assert found["n"].to_pylist() == list(range(0, NUMBERS, 5))
        assert last_query(connection)["stage_tasks"] > 0

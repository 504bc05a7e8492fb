"""Nine processes with code 6+3, and what can happen to them."""

import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from adbc_driver_manager import Error

from harness import tpch
from harness.cluster import Cluster
from support import assert_tpch, degraded, eventually, fetched, flip_bit, random_file

KEY = "public/lineitem/lineitem.parquet"
NUMBERS = 4_000_000
QUERY_ERRORS = (Error, OSError, pa.ArrowException)


@pytest.fixture
def cluster(tmp_path, tpch_folder):
    with Cluster(tmp_path) as running:
        running[0].run("put", tpch_folder / "lineitem.parquet", "--table", "lineitem")
        yield running


@pytest.fixture
def assert_exact(tpch_folder, tpch_answers):
    def check(node):
        assert fetched(node, KEY) == (tpch_folder / "lineitem.parquet").read_bytes()
        assert_tpch(node, tpch_answers, [1, 6])

    return check


def blocks_of(node):
    return [path for path in node.files() if path.suffix == ".block"]


def test_any_node_coordinates_all_of_tpch_with_three_killed(tmp_path, tpch_folder, tpch_answers):
    with Cluster(tmp_path) as cluster:
        tpch.load(cluster[3], tpch_folder)
        for number in tpch.queries():
            assert_tpch(cluster[number % 9], tpch_answers, [number])
        totals = cluster[1].query(
            "select sum(chunks_filtered), sum(bytes_moved) from system.queries"
        )
        assert all(column[0].as_py() > 0 for column in totals.columns)
        for at in cluster.data_nodes(KEY)[:3]:
            cluster[at].kill()
        assert_tpch(cluster[0], tpch_answers)


def test_any_three_may_be_killed(cluster, assert_exact):
    # Every pair of nodes is down together in one of these.
    rows = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8)]
    for down in [*rows, (0, 4, 8), (1, 5, 6), (2, 3, 7), (0, 5, 7), (1, 3, 8), (2, 4, 6)]:
        for at in down:
            cluster[at].kill()
        assert_exact(cluster[min(set(range(9)) - set(down))])
        for at in down:
            cluster[at].start()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
@pytest.mark.parametrize("count", [3, 4])
def test_nodes_fail_in_mid_query(cluster, parquet, how, count):
    path = parquet(
        "n", {"n": pa.array(range(NUMBERS))}, row_group_size=50_000, use_dictionary=False
    )
    cluster[0].run("put", path, "--table", "n")
    failing = cluster.data_nodes("public/n/n.parquet")[:count]
    with cluster[0].connect() as connection, connection.cursor() as cursor:
        cursor.execute("select n, n as a, n as b, n as c from n where n % 100 <> 0")
        reader = cursor.fetch_record_batch()
        first = reader.read_next_batch()
        for at in failing:
            cluster[at].process.send_signal(how)
        if count == 4:
            with pytest.raises(QUERY_ERRORS, match="unavailable, try again"):
                reader.read_all()
            assert "unavailable, try again" in cluster[0].refuse(
                "get", "public/n/n.parquet", path.with_suffix(".out")
            )
            return
        found = pa.chunked_array([first["n"], *reader.read_all()["n"].chunks])
    assert found.equals(
        pa.chunked_array([pc.cast([n for n in range(NUMBERS) if n % 100], pa.int64())])
    )
    assert cluster[0].query("select max(tasks_taken_over) from system.queries")[0][0].as_py() > 0
    assert fetched(cluster[0], "public/n/n.parquet") == path.read_bytes()


@pytest.mark.parametrize(
    "how, count",
    [(signal.SIGKILL, 2), (signal.SIGKILL, 3), (signal.SIGSTOP, 2), (signal.SIGSTOP, 3)],
)
def test_nodes_fail_in_mid_put(cluster, tmp_path, assert_exact, how, count):
    path = random_file(tmp_path / "big", 120_000_000)
    before = cluster.files()
    put = subprocess.Popen(
        cluster[0].command("put", path, "--key", "big"), stdout=subprocess.PIPE, text=True
    )
    eventually(lambda: any(file.suffix == ".partial" for file in cluster[1].files()))
    for at in range(1, 1 + count):
        cluster[at].process.send_signal(how)
    said = put.communicate()[0]
    assert_exact(cluster[0])
    assert (put.returncode == 0) == (count == 2) == ("degraded" in said)
    for at in range(1, 1 + count):
        cluster[at].restart()
    if count == 2:
        cluster[4].run("repair")
        assert degraded(cluster[4]) == 0
        for at in range(5, 8):
            cluster[at].kill()
        assert fetched(cluster[8], "big") == path.read_bytes()
    else:
        assert [entry["key"] for entry in cluster[4].report("ls")] == [KEY]
        cluster[4].run("gc")
        assert cluster.files() == before


def test_the_coordinator_dies_in_mid_put(cluster, tmp_path, assert_exact):
    before = cluster.files()
    command = cluster[0].command("put", random_file(tmp_path / "big", 120_000_000), "--key", "big")
    put = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    eventually(lambda: any(file.suffix == ".partial" for file in cluster[1].files()))
    cluster[0].kill()
    assert put.wait() != 0
    assert_exact(cluster[1])
    # Node 0 was also the leader. Another takes over, and clears up after it unasked.
    eventually(lambda: all(file in before for node in cluster.nodes[1:] for file in node.files()))


@pytest.mark.parametrize("damage", ["flipped", "truncated"])
def test_damaged_blocks(cluster, assert_exact, tmp_path, damage):
    def spoil(nodes):
        for block in (block for at in nodes for block in blocks_of(cluster[at])):
            if damage == "flipped":
                flip_bit(block, 50_000)
            else:
                os.truncate(block, 50_000)

    victims = cluster.data_nodes(KEY)[:4]
    # The leader surveys the store just after nodes join, and would mend the blocks before scrub.
    time.sleep(5)
    spoil(victims[:3])
    assert_exact(cluster[0])
    assert cluster[1].report("scrub")["damaged_blocks"] == 3
    assert cluster[2].report("status")["degraded_stripes"] == 1
    assert cluster[3].report("repair")["blocks"] == 3
    assert (degraded(cluster[4]), cluster[4].report("scrub")["damaged_blocks"]) == (0, 0)

    spoil(victims)
    assert "data lost" in cluster[0].refuse("get", KEY, tmp_path / "out")
    with pytest.raises(QUERY_ERRORS, match="data lost"):
        cluster[0].query("select * from lineitem")
    cluster[0].run("scrub")
    assert "data lost" in cluster[0].refuse("repair")


def test_a_query_keeps_its_snapshot_through_a_delete_on_another_node(cluster, parquet):
    path = parquet("n", {"n": pa.array(range(NUMBERS))}, row_group_size=50_000)
    before = cluster.files()
    cluster[0].run("put", path, "--table", "n")
    with cluster[1].connect() as connection, connection.cursor() as cursor:
        cursor.execute("select n, n as a, n as b, n as c from n")
        reader = cursor.fetch_record_batch()
        first = reader.read_next_batch()
        cluster[2].run("put", parquet("n", {"n": [1]}), "--table", "n", "--replace")
        cluster[3].run("rm", "public/n/n.parquet")
        assert cluster[4].report("gc")["waiting_objects"] == 1
        assert first.num_rows + reader.read_all().num_rows == NUMBERS
    eventually(lambda: cluster.files() == before)


def test_writers_on_every_node_lose_nothing_and_one_key_has_one_winner(cluster, parquet):
    paths = [[parquet(f"{at}-{n}", {"n": [at * 4 + n]}) for n in range(4)] for at in range(9)]

    def write(at):
        cluster[at].run("put", *paths[at], "--table", "t")
        return cluster[at].attempt("put", "-", "--key", "contested", stdin=str(at)).returncode == 0

    with ThreadPoolExecutor(9) as pool:
        won = list(pool.map(write, range(9)))
    assert sorted(cluster[5].query("select n from t")["n"].to_pylist()) == list(range(36))
    assert won.count(True) == 1 and cluster[0].run("get", "contested", "-") == str(won.index(True))

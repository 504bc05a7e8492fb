"""What a cluster knows of its workload, and how it moves blocks for it."""

import subprocess
import time
from collections import Counter

import pytest

from harness.cluster import Cluster
from support import assert_whole, eventually, fetched, put_files, rows
from workload.regions import REGIONS, Regions

SMALL = ["--code", "2+1"]


def used_bytes(node):
    return [each["used_bytes"] for each in node.report("status")["nodes"]]


def is_level(node):
    used = used_bytes(node)
    return all(abs(each * len(used) / sum(used) - 1) <= 0.1 for each in used)


def test_rebalance_fills_a_new_node_and_keeps_to_the_zones(tmp_path):
    zones = "aabbc"
    with Cluster(tmp_path, 5, SMALL, zones=zones) as cluster:
        data = put_files(cluster[0], tmp_path, 30)
        cluster.add("--zone", "c")
        before = cluster.files()
        shown = cluster[1].run("rebalance", "--dry-run")
        assert "Would make" in shown and "stripe 0, block" in shown and "2.00 → 1.0" in shown
        assert cluster.files() == before

        done = cluster[1].report("rebalance")
        assert done["finished_moves"] == done["planned_moves"] > 0
        assert is_level(cluster[0]) and len(cluster.files()) == len(before)
        assert "No move would pay" in cluster[5].run("rebalance")
        for key in data:
            (stripe,) = cluster[0].report("inspect", key)["stripes"]
            assert {(zones + "c")[block["node"]] for block in stripe} == set("abc")
        assert_whole(cluster[2], data)


def test_a_killed_rebalance_loses_nothing_and_the_next_one_finishes(tmp_path):
    with Cluster(tmp_path, 3, [*SMALL, "--upkeep-rate", "200kB"]) as cluster:
        data = put_files(cluster[0], tmp_path, 24)
        before = cluster.files()
        joined = cluster.add()
        command = subprocess.Popen(cluster[1].command("rebalance"))
        eventually(lambda: len(joined.files()) > 3)
        cluster[1].restart()
        assert command.wait() != 0 and not is_level(cluster[0])
        cluster[2].run("rebalance")
        eventually(lambda: cluster[2].run("gc") and len(cluster.files()) == len(before))
        assert is_level(cluster[0])
        assert_whole(cluster[0], data)


def test_the_background_mover_keeps_to_its_rate_and_comes_to_rest(tmp_path):
    flags = [*SMALL, "--rebalance-interval", "1s", "--rebalance-rate", "100kB"]
    with Cluster(tmp_path, 3, flags) as cluster:
        data = put_files(cluster[0], tmp_path, 24)
        count, started = len(cluster.files()), time.monotonic()
        cluster.add()
        eventually(lambda: is_level(cluster[0]) and len(cluster.files()) == count)
        assert time.monotonic() - started > 0.8 * used_bytes(cluster[0])[3] / 100_000
        eventually(lambda: cluster[0].report("rebalance", "--dry-run")["planned_moves"] == 0)
        settled = cluster.files()
        for _ in range(3):
            assert_whole(cluster[3], data)
            time.sleep(1)
        assert cluster.files() == settled


def test_every_coordinator_sees_the_reads_of_all(tmp_path):
    with Cluster(tmp_path, 3, SMALL) as cluster:
        put_files(cluster[0], tmp_path, 2)
        for node in cluster.nodes:
            node.run("status")  # It hears of the nodes that joined after it.
            fetched(node, "0")
        fetched(cluster[1], "1", "--range", "0-99")
        holders = {key: cluster[0].report("inspect", key)["stripes"][0] for key in "01"}
        reads = [(1, 3, "0", 0, 25_000), (1, 3, "0", 1, 25_000), (2, 1, "1", 0, 100)]
        expected = [(*read, holders[read[2]][read[3]]["node"]) for read in reads]
        load = Counter()
        for _, times, _, _, size, node in expected:
            load[node] += times * size
        sql = "select read_set, times, key, block, read_bytes, node from system.read_sets"
        for node in cluster.nodes:
            assert sorted(rows(node.query(sql))) == expected
            found = node.query("select * from system.node_load order by node").to_pylist()
            assert [each["read_bytes"] for each in found] == [load[at] for at in range(3)]
            assert sum(each["relative_load"] for each in found) == pytest.approx(3)
            assert all(each["response_ms"] > 0 for each in found if each["requests"])


def test_what_is_scanned_together_is_spread_over_the_nodes(tmp_path):
    with Cluster(tmp_path) as cluster:
        table = Regions(tmp_path, cluster[0], rows=125_000)
        hot = max(range(REGIONS), key=lambda region: max(table.bytes_by_node(region).values()))

        def scan():
            for node in cluster.nodes[:3]:
                with node.connect() as connection:
                    for _ in range(15):
                        table.scan(connection, hot)

        assert len(table.bytes_by_node(hot)) < 9
        scan()
        done = cluster[8].report("rebalance")
        assert done["requests"] == 45 and done["after"]["request_ms"] < done["before"]["request_ms"]
        assert len(table.bytes_by_node(hot)) == 9 and is_level(cluster[0])
        scan()
        assert cluster[7].report("rebalance")["planned_moves"] == 0

"""What needs real links or a real small disk. Run under scripts/isolated."""

import random
import subprocess

import planning
import pyarrow as pa
import pytest
import traffic
from adbc_driver_manager import Error

from harness import tpch
from harness.cluster import Cluster
from harness.network import Network
from harness.server import Server
from support import assert_tpch, degraded, eventually, fetched, random_file

KEY = "public/lineitem/lineitem.parquet"


def test_a_partition(tmp_path, tpch_folder, tpch_answers):
    source = tpch_folder / "lineitem.parquet"
    with Network() as network, Cluster(tmp_path, network=network) as cluster:
        cluster[0].run("put", source, "--table", "lineitem")
        before = cluster.files()
        *far, fourth = cluster.data_nodes(KEY)[:4]
        # Three nodes lose their peers, and two of them etcd too. The third is still in reach.
        cuts = [*((at, "peer") for at in far), *((at, "outer") for at in far[1:])]
        for cut in cuts:
            network.plug(*cut, connected=False)
        assert_tpch(cluster[0], tpch_answers, [1, 6])
        assert fetched(cluster[0], KEY) == source.read_bytes()
        assert "unavailable, try again" in cluster[far[0]].refuse("get", KEY, tmp_path / "out")
        assert "unavailable, try again" in cluster[far[0]].refuse("put", source, "--key", "k")
        cluster[far[0]].attempt("repair")
        cluster[far[0]].attempt("gc")

        cuts.append((fourth, "peer"))
        network.plug(fourth, "peer", connected=False)
        with pytest.raises((Error, OSError, pa.ArrowException), match="unavailable, try again"):
            cluster[0].query("select * from lineitem")

        for cut in cuts:
            network.plug(*cut, connected=True)
        eventually(lambda: degraded(cluster[0]) == 0 and degraded(cluster[far[1]]) == 0)
        assert_tpch(cluster[far[1]], tpch_answers, [1, 6])
        eventually(lambda: cluster.files() == before)


def test_full_disks(tmp_path, tpch_folder, tpch_answers):
    small = [tmp_path / f"node{at}" for at in (1, 2, 3, 4)]
    for disk in small:
        disk.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "none", disk], check=True)

    def fill(disk):
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(bytes(5 << 20))

    path = random_file(tmp_path / "file", 3_000_000)
    with Cluster(tmp_path) as cluster:
        cluster[0].run("put", tpch_folder / "lineitem.parquet", "--table", "lineitem")
        fill(small[0])
        fill(small[1])
        assert "degraded" in cluster[0].run("put", path, "--key", "k")
        fill(small[2])
        fill(small[3])
        for node in [cluster[0], cluster[1]]:
            assert "out of disk space" in node.refuse(
                "put", tpch_folder / "orders.parquet", "--key", "k", "--replace"
            )
        assert all(file.stat().st_size > 0 for file in cluster.files())

        cluster[1].restart()
        assert_tpch(cluster[1], tpch_answers, [1, 6])
        assert fetched(cluster[1], "k") == path.read_bytes()
        assert "No space" in cluster[0].refuse("repair")
        cluster[1].run("rm", KEY)
        for disk in small:
            (disk / "filler").unlink()
        cluster[0].run("repair")
        cluster[0].run("gc")
        assert degraded(cluster[0]) == 0 and len(cluster.files()) == 9 + 4


def test_one_percent_scans_move_a_fifteenth_of_their_chunks(tmp_path):
    measured = traffic.measure(tmp_path, tpch.generate(0.2) / "lineitem.parquet")
    # At this scale only the two largest columns stand out from the nodes' pings.
    for column, held, moved in measured[-2:]:
        assert held >= traffic.TARGET * moved, column


def test_a_slow_link_is_found_and_passed_by_until_it_recovers(tmp_path):
    path = random_file(tmp_path / "file", 1_000_000)
    with Network() as network, Cluster(tmp_path, 3, ["--code", "2+1"], network=network) as cluster:
        cluster[0].run("put", path, "--key", "k")
        slow = cluster.data_nodes("k")[0]

        def after_a_get():
            """Whether the node counts as slow, and whether it sent its block."""
            before = network.sent_by(slow)
            assert fetched(cluster[0], "k") == path.read_bytes()
            has_sent = network.sent_by(slow) - before > 400_000
            sql = f"select slowness > 3 from system.node_load where node = {slow}"
            return cluster[slow].query(sql)[0][0].as_py(), has_sent

        assert after_a_get() == (False, True)
        network.limit(20, [slow])
        eventually(lambda: after_a_get() == (True, False))
        network.limit(10_000, [slow])
        eventually(lambda: after_a_get() == (False, True))


def test_planning_takes_no_round_trip_per_object(tmp_path):
    (_, requests, packets), _ = planning.measure(tmp_path, 900)
    assert requests < 90 and packets < 900


def test_an_embedded_store_on_a_disk_that_is_full(tmp_path):
    disk = tmp_path / "store"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "none", disk], check=True)
    path = random_file(tmp_path / "file", 100_000)
    with Server(disk) as server:
        for number in range(20):
            server.run("put", path, "--key", number)
        for number in range(6):
            with (
                (disk / "filler").open("ab", 0) as filler,
                pytest.raises(OSError, match="No space"),
            ):
                while filler.write(bytes(4096)):
                    pass
            assert "out of disk space" in server.refuse("put", path, "--key", "more")
            if number % 2:
                server.restart()
            assert fetched(server, number) == path.read_bytes()
            server.run("rm", number)
            server.run("gc")

        # Grow the catalog until it meets the full disk itself.
        with (disk / "filler").open("ab", 0) as filler, pytest.raises(OSError, match="No space"):
            while filler.write(bytes(4096)):
                pass
        views = "".join(
            f"create view v{n} as select '{random.randbytes(9000).hex()}';" for n in range(99)
        )
        assert "No space" in server.attempt("sql", stdin=views).stderr
        server.run("rm", 6)
        server.restart()
        assert len(server.report("ls")) == 13

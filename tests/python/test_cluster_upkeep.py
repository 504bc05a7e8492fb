"""Placement, repair, draining and recovery, in a cluster and embedded."""

import os
import shutil
import signal
import subprocess
import time
from collections import Counter

import pytest

from harness.cluster import Cluster
from harness.server import Server
from support import (
    assert_whole,
    degraded,
    eventually,
    fetched,
    flip_bit,
    put_files,
    rows,
)

SMALL = ["--code", "2+1"]


def test_stripes_respect_nodes_and_zones_and_data_spreads_evenly(tmp_path):
    zones = "aaaabbbccc"
    with Cluster(tmp_path, 8, zones=zones) as cluster:
        assert (
            "needs 9 nodes, and the store has 8"
            in cluster[0].attempt("put", "-", "--key", "k", stdin="x").stderr
        )
        cluster.add("--zone", "c")
        cluster.add("--zone", "c")
        data = put_files(cluster[0], tmp_path, 20)
        stripes = [
            stripe for key in data for stripe in cluster[1].report("inspect", key)["stripes"]
        ]
        for stripe in stripes:
            assert len({block["node"] for block in stripe}) == 9
            assert set(Counter(zones[block["node"]] for block in stripe).values()) == {3}
        load = Counter(
            block["node"] for stripe in stripes for block in stripe if not block["parity"]
        )
        assert len(load) == 10 and max(load.values()) - min(load.values()) <= 2
        for at in range(4):
            cluster[at].kill()
        assert {key: fetched(cluster[9], key) for key in data} == data


@pytest.mark.parametrize("unwatching", [[], [0, 1]], ids=["seen", "unseen"])
def test_a_wiped_node_at_its_old_address_is_refilled_unasked(tmp_path, unwatching):
    with Cluster(tmp_path, 3, SMALL) as cluster:
        data = put_files(cluster[0], tmp_path, 4)
        time.sleep(2)  # Lets the repair that the joins set off end.
        for at in unwatching:
            cluster[at].process.send_signal(signal.SIGSTOP)
        cluster[2].kill()
        shutil.rmtree(cluster[2].data)
        cluster[2].start()
        for at in unwatching:
            cluster[at].process.send_signal(signal.SIGCONT)
        eventually(lambda: degraded(cluster[1]) == 0)
        assert [node["id"] for node in cluster[0].report("status")["nodes"]] == [0, 1, 2]
        cluster[0].kill()
        assert {key: fetched(cluster[2], key) for key in data} == data


@pytest.mark.parametrize("grace, moves", [("1h", False), ("1s", True)])
def test_repair_waits_out_the_grace_period(tmp_path, grace, moves):
    with Cluster(tmp_path, 4, [*SMALL, "--repair-grace", grace]) as cluster:
        data = put_files(cluster[0], tmp_path, 4)
        before = cluster.files()
        cluster[3].kill()
        if moves:
            eventually(lambda: degraded(cluster[1]) == 0)
        else:
            time.sleep(4)
        assert (cluster.files() != before) == moves
        cluster[3].start()
        cluster[1].run("gc")
        assert_whole(cluster[1], data)
        assert len(cluster.files()) == len(before)


def test_background_scrub_finds_rot_and_repair_mends_it(tmp_path):
    with Server(tmp_path / "store", "--scrub-interval", "1s", "--repair-grace", "1s") as server:
        put_files(server, tmp_path, 1)
        victims = [
            next(f for f in server.files() if f.suffix == kind) for kind in [".block", ".manifest"]
        ]
        good = [path.read_bytes() for path in victims]
        for path in victims:
            flip_bit(path, 30)
        eventually(
            lambda: all(map(os.path.exists, victims)) and [p.read_bytes() for p in victims] == good
        )


def test_an_interrupted_scrub_resumes_where_it_stopped(tmp_path):
    with Server(tmp_path / "store", "--upkeep-rate", "100kB") as server:
        put_files(server, tmp_path, 8, 66_000)
        ids = {path.name[:32]: path.stat().st_mtime_ns for path in server.files()}
        first, *_, last = sorted(ids, key=ids.get)
        # At a second an object, this stops some way in.
        scrub = subprocess.Popen(server.command("scrub"))
        with pytest.raises(subprocess.TimeoutExpired):
            scrub.wait(3.5)
        server.restart()
        assert scrub.wait() != 0
        for object_id in [first, last]:
            flip_bit(next(f for f in server.files() if f.name == f"{object_id}-0-0.block"), 30)
        assert server.report("scrub")["damaged_keys"] == ["7", "0"]


@pytest.mark.parametrize("is_down", [False, True])
def test_drain_retires_a_node(tmp_path, is_down):
    with Cluster(tmp_path, 3, SMALL) as cluster:
        data = put_files(cluster[0], tmp_path, 5)
        assert "add one first" in cluster[0].refuse("drain", 1)
        assert "no node has" in cluster[0].refuse("drain", 7)
        cluster.add()
        if is_down:
            cluster[1].kill()
        # Background repair may move some of the blocks, so they are counted where they land.
        cluster[0].run("drain", 1)
        assert sum(file.suffix == ".block" for file in cluster[3].files()) == 5
        assert is_down or cluster[1].files() == []
        cluster[1].kill()
        assert [node["id"] for node in cluster[2].report("status")["nodes"]] == [0, 2, 3]
        assert_whole(cluster[2], data)
        assert "degraded" not in cluster[3].run("put", "-", "--key", "after", stdin="text")
        with pytest.raises(RuntimeError, match="was drained"):
            cluster[1].start()


def test_a_backup_may_know_a_tables_name_as_a_view(server, parquet, tmp_path):
    server.run("sql", "create view t as select 1")
    server.kill()
    shutil.copy(server.data / "catalog.redb", tmp_path / "backup")
    server.start()
    server.run("sql", "drop view t")
    server.run("put", path := parquet("f", {"x": [1]}), "--table", "t")
    server.kill()
    shutil.copy(tmp_path / "backup", server.data / "catalog.redb")
    server.start()
    assert server.report("recover")["objects"] == 1
    assert fetched(server, "public/t/f.parquet") == path.read_bytes()
    server.flags.append("--restored-catalog")
    server.restart()
    assert "facstore recover" in server.refuse("ls")


def test_embedded_repair_drain_and_recover(tmp_path, parquet):
    with Server(tmp_path / "store") as server:
        data = put_files(server, tmp_path, 3)
        server.run(
            "put", parquet("b", {"x": [1]}), parquet("a", {"y": [2], "X": [3]}), "--table", "t"
        )
        server.run("put", "-", "--key", "0", "--replace", stdin="newer")
        server.run("rm", "1")
        data = {"0": b"newer", "2": data["2"]}
        listed, table = server.report("ls"), server.query("select * from t")

        server.kill()
        server.delete_nodes(0, 4, 8)
        (server.data / "catalog.redb").unlink()
        server.start()
        assert server.report("status")["needs_recovery"]
        for command in ["ls", "gc", "repair"]:
            assert "facstore recover" in server.refuse(command)
        assert server.report("recover")["objects"] == 4
        assert (server.report("ls"), server.query("select * from t")) == (listed, table)
        server.run("repair")
        assert_whole(server, data)

        (server.data / "nodes/9").mkdir()
        server.restart()
        server.run("drain", "nodes/2")
        server.delete_nodes(2)
        server.restart()
        assert [node["up"] for node in server.report("status")["nodes"]] == [True] * 9
        assert_whole(server, data)


@pytest.mark.parametrize("restart", [False, True])
def test_recover_rebuilds_a_wiped_etcd(tmp_path, parquet, restart):
    with Cluster(tmp_path, 4, SMALL) as cluster:
        data = put_files(cluster[0], tmp_path, 4)
        cluster[1].run("put", parquet("f", {"n": [1, 2]}), "--table", "t")
        cluster[2].run("rm", "0")
        del data["0"]
        for node in cluster.nodes if restart else []:
            node.kill()
        cluster.etcd.control("del", "--prefix", "facstore/")
        for node in cluster.nodes if restart else []:
            node.start()
        assert "facstore recover" in cluster[0].refuse("gc")
        eventually(lambda: len(cluster[3].report("status")["nodes"]) == 4)
        assert cluster[3].report("recover")["objects"] == 4
        assert_whole(cluster[0], data)
        assert rows(cluster[1].query("select sum(n) from t")) == [(3,)]


def test_sigterm_ends_a_node_cleanly_and_gives_up_its_lease(tmp_path):
    with Cluster(tmp_path, 3, SMALL) as cluster:
        cluster[0].process.send_signal(signal.SIGTERM)
        assert cluster[0].process.wait() == 0
        assert (
            len(cluster.etcd.control("get", "--keys-only", "--prefix", "facstore/live/").split())
            == 2
        )
        assert [node["up"] for node in cluster[1].report("status")["nodes"]] == [False, True, True]
        eventually(lambda: cluster.etcd.control("get", "--keys-only", "facstore/leader"))

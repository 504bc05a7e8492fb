"""Nodes that keep their files in another's S3 server."""

import shutil

import pytest

from harness import tpch
from harness.cluster import Cluster
from harness.proxy import Fate
from harness.server import Server
from support import assert_tpch, degraded, eventually, faults, fetched, random_file


def flags(bucket):
    places = ",".join(f"{bucket.url}/n{at}" for at in range(3))
    return [*bucket.flags(), "--code", "2+1", "--node-dir", places]


def blocks(bucket, prefix=""):
    return [key for key in bucket.keys(prefix) if key.endswith(".block")]


def test_all_works_under_throttling_errors_and_cuts(tmp_path, bucket, tpch_folder, tpch_answers):
    bucket.proxy.decide = faults(seed=2, share=0.05)
    with Server(tmp_path / "store", *flags(bucket), "--cache-size", 0) as server:
        # Its blocks go up in parts.
        large = random_file(tmp_path / "large", 20_000_000)
        server.run("put", large, "--key", "large")
        tpch.load(server, tpch_folder)
        assert fetched(server, "large") == large.read_bytes()
        assert (
            fetched(server, "large", "--range", "9999990-10000010")
            == (large.read_bytes()[9_999_990:10_000_011])
        )
        assert_tpch(server, tpch_answers, [1, 3, 6, 10])
        assert server.report("scrub")["damaged_keys"] == [] and server.files() == []
        server.run("rm", *(found["key"] for found in server.report("ls")))
        left = [f"n{at}/identity" for at in range(3)]
        eventually(lambda: server.attempt("gc") and bucket.keys() == left)


def test_lost_and_rotten_objects_are_repaired_and_the_bucket_is_enough(tmp_path, bucket):
    source = random_file(tmp_path / "source", 300_000)
    with Server(tmp_path / "store", *flags(bucket)) as server:
        server.run("put", source, "--key", "key")
        server.run("put", source, "--key", "deleted")
        server.run("rm", "deleted")
        eventually(lambda: len(blocks(bucket)) == 3)
        sound = {key: bucket.get(key) for key in blocks(bucket)}
        for key, damage in zip(sound, [None, b"", b"FACB" + bytes(200_000)], strict=True):
            bucket.delete(key) if damage is None else bucket.put(key, damage)
            server.restart()
            assert fetched(server, "key") == source.read_bytes()
            server.run("scrub")
            server.run("repair")
            assert {key: bucket.get(key) for key in blocks(bucket)} == sound
    shutil.rmtree(server.data)
    with Server(server.data, *flags(bucket)) as server:
        assert server.report("recover")["objects"] == 1
        assert fetched(server, "key") == source.read_bytes() and degraded(server) == 0


def test_a_bucket_out_of_reach_is_a_node_down_and_no_loss(tmp_path, bucket):
    source = random_file(tmp_path / "source", 300_000)
    with Cluster(tmp_path, 2, ["--code", "2+1"]) as cluster:
        in_bucket = cluster.add(*bucket.flags(), "--node-dir", f"{bucket.url}/node")
        cluster[0].run("put", source, "--key", "key")
        before = bucket.keys()
        assert len(blocks(bucket, "node/")) == 1 and in_bucket.files() == []

        bucket.proxy.decide = lambda _: Fate(status=503)
        assert "too few nodes" in cluster[0].refuse("put", source, "--key", "other")
        assert fetched(cluster[0], "key") == source.read_bytes()
        eventually(lambda: not cluster[0].report("status")["nodes"][2]["up"])
        cluster[0].attempt("gc")
        bucket.proxy.decide = lambda _: Fate()
        eventually(lambda: degraded(cluster[0]) == 0)
        assert bucket.keys() == before
        cluster[1].kill()
        assert fetched(cluster[0], "key") == source.read_bytes()


def test_a_place_that_is_not_allowed_or_is_anothers_is_refused(tmp_path, bucket):
    with pytest.raises(RuntimeError, match="not in a store that this server may use"):
        Server(tmp_path / "store", *bucket.flags("/n0"), "--node-dir", f"{bucket.url}/n1")
    with pytest.raises(RuntimeError, match="given for two nodes"):
        Server(tmp_path / "store", *flags(bucket), "--node-dir", f"{bucket.url}/n1/")
    with Server(tmp_path / "first", *flags(bucket)), Cluster(tmp_path, 1) as cluster:
        with pytest.raises(RuntimeError, match="belongs to another store"):
            cluster.add(*bucket.flags(), "--node-dir", f"{bucket.url}/n1")


def test_with_encryption_the_bucket_holds_nothing_readable(tmp_path, bucket):
    text, key = "plainly visible " * 20_000, tmp_path / "key"
    key.write_text("ab" * 32)
    with Server(tmp_path / "store", *flags(bucket), "--encryption-key", key) as server:
        server.run("put", "-", "--key", "plainly named", stdin=text)
        assert not any(b"plainly" in bucket.get(name) for name in bucket.keys())
        bucket.delete(blocks(bucket)[0])
        server.run("repair")
        bucket.delete(blocks(bucket)[1])
        assert server.run("get", "plainly named", "-") == text

"""Encryption at rest."""

import base64
import os
import shutil

import pytest

from harness import tpch
from harness.cluster import Cluster
from harness.server import Server, last_query, query
from support import assert_tpch, degraded, eventually, fetched, flip_bit, rows

TEXT = "plainly visible " * 20_000


@pytest.fixture
def keys(tmp_path):
    """The flags for the master keys `old` and `new`, and for the change from one to the other."""
    old, new = tmp_path / "old.key", tmp_path / "new.key"
    old.write_text(os.urandom(32).hex() + "\n")
    new.write_bytes(base64.b64encode(os.urandom(32)) + b"\r\n")
    use = {"old": ["--encryption-key", old], "new": ["--encryption-key", new]}
    return {**use, "rotate": [*use["new"], "--old-encryption-key", old]}


def contents(server):
    return {path: path.read_bytes() for path in server.files()}


def test_nothing_is_readable_on_a_node_and_all_still_works(
    tmp_path, keys, tpch_folder, tpch_answers
):
    with Server(tmp_path / "store", *keys["old"], "--cache-size", 0) as server:
        server.run("put", "-", "--key", "a telling name", stdin=TEXT)
        tpch.load(server, tpch_folder)
        stored = contents(server)
        assert {content[:4] for content in stored.values()} == {b"FACS", b"FACE"}
        for telling in [b"plainly", b"telling", b"l_orderkey"]:
            assert not any(telling in content for content in stored.values())
        assert (
            fetched(server, "a telling name", "--range", "16380-70000").decode()
            == TEXT[16380:70001]
        )
        with server.connect() as connection:
            query(connection, tpch.queries()[6])
            assert last_query(connection)["chunks_filtered"] > 0
        assert degraded(server) == 0

        server.delete_nodes(0, 1)
        flip_bit(max(server.files(), key=lambda path: path.stat().st_size), 20_000)
        assert server.report("scrub")["damaged_blocks"] == 1
        server.run("repair")
        assert degraded(server) == 0
        server.delete_nodes(6, 7, 8)
        assert_tpch(server, tpch_answers, [1, 3, 6])


def test_a_wrong_or_missing_key_is_a_clear_error_that_changes_nothing(tmp_path, keys):
    with Server(tmp_path / "store", *keys["old"]) as server:
        server.run("put", "-", "--key", "key", stdin=TEXT)
    before = contents(server)
    for has_catalog in [True, False]:
        for flags, error in [(keys["new"], "wrong encryption key"), ([], "store is encrypted")]:
            server.log.unlink()
            with pytest.raises(RuntimeError, match=error):
                Server(server.data, *flags)
        if has_catalog:
            (server.data / "catalog.redb").unlink()
    assert contents(server) == before
    with Server(server.data, *keys["old"]) as server:
        server.run("recover")
        assert server.run("get", "key", "-") == TEXT
    for text in ["", "a password", "ab" * 31]:
        keys["new"][1].write_text(text)
        with pytest.raises(RuntimeError, match="new.key: a key is 32 bytes"):
            Server(tmp_path / f"other{len(text)}", *keys["new"])


def test_turning_it_on_and_rotating_rewrite_no_block(tmp_path, keys):
    data, before = tmp_path / "store", {}
    for step, flags in enumerate([[], keys["old"], keys["rotate"], keys["new"]]):
        if step == 2:
            shutil.move(data / "nodes/3", tmp_path / "away")
        if step == 3:
            shutil.move(tmp_path / "away", data / "nodes/3")
        with Server(data, *flags) as server:
            server.run("put", "-", "--key", step, stdin=TEXT)
            assert all(server.run("get", key, "-") == TEXT for key in range(step + 1))
            assert all(before.get(path, now) == now for path, now in contents(server).items())
            before = contents(server)
    with pytest.raises(RuntimeError, match="wrong encryption key"):
        Server(data, *keys["old"])
    (data / "catalog.redb").unlink()
    with Server(data, *keys["new"]) as server:
        server.run("recover")
        assert all(server.run("get", key, "-") == TEXT for key in range(4))


def test_a_cluster_rotates_one_node_at_a_time(tmp_path, keys):
    with Cluster(tmp_path, 0, ["--code", "2+1"]) as cluster:
        nodes = [cluster.add(*keys["old"]) for _ in range(3)]
        nodes[0].run("sql", "create table t as select -1 as x")
        for flags, error in [([], "store is encrypted"), (keys["new"], "wrong encryption key")]:
            with pytest.raises(RuntimeError, match=error):
                cluster.add(*flags)
        for at, node in enumerate(nodes):
            node.flags[-2:] = map(str, keys["rotate"] if at == 0 else keys["new"])
            node.restart()
            other = nodes[at - 1]
            eventually(lambda other=other: degraded(other) == 0)
            other.run("sql", f"insert into t values ({at})")
        nodes[0].kill()
        assert rows(nodes[1].query("select * from t order by x")) == [(-1,), (0,), (1,), (2,)]
        assert len(nodes[1].report("status")["nodes"]) == 3

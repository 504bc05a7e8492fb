"""Stores that earlier releases wrote, and stores that later ones might."""

import shutil
import tarfile
import zlib

import pytest

from harness.server import ROOT, Server, query
from support import degraded, rows

LOGIN = {"FACSTORE_USER": "ann", "FACSTORE_PASSWORD": "fixture"}
FIXTURES = sorted((ROOT / "tests/fixtures").glob("store-v*.tar.gz"))
assert FIXTURES


@pytest.fixture(params=FIXTURES, ids=lambda path: path.name)
def store(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "store"


def assert_objects(server):
    assert server.run("get", "notes", "-") == "0123456789" * 4000
    with server.connect(username="ann", password="fixture") as connection:
        assert rows(query(connection, "select id from sales.t where x > 5")) == [(2,)]


def test_a_stored_release_opens_whole(store):
    with Server(store, env=LOGIN) as server:
        assert_objects(server)
        assert (
            server.run("sql", "select * from v; select * from empty", "--format=csv") == "n\n3\na\n"
        )
        assert server.report("scrub")["damaged_keys"] == [] and degraded(server) == 0


@pytest.mark.parametrize("node", range(3))
def test_its_parity_and_manifests_are_enough(store, node):
    shutil.rmtree(store / f"nodes/{node}")
    (store / "catalog.redb").unlink()
    with Server(store, env=LOGIN) as server:
        server.run("recover")
        assert_objects(server)


def from_the_future(path, covered):
    """Raises the version, and mends the checksum that follows the first `covered` bytes."""
    data = bytearray(path.read_bytes())
    data[4] = 99
    head = data[:covered]
    path.write_bytes(head + zlib.crc32(head).to_bytes(4, "little") + data[len(head) + 4 :])


@pytest.mark.parametrize("pattern, covered", [("*/*.manifest", -4), ("*/*.block", 14)])
def test_newer_objects_are_refused_and_left_alone(store, pattern, covered):
    paths = list(store.glob(f"nodes/*/{pattern}"))
    for path in paths:
        from_the_future(path, covered)
    before = [path.read_bytes() for path in paths]
    with Server(store, env=LOGIN) as server:
        assert "format version 99" in server.refuse("get", "notes", "-")
        for command in ["scrub", "repair", "gc"]:
            server.attempt(command)
    assert [path.read_bytes() for path in paths] == before


def test_a_newer_node_or_users_file_stops_the_start(store):
    from_the_future(store / "nodes/1/identity", -4)
    with pytest.raises(RuntimeError, match="node identity has format version 99"):
        Server(store)
    (store / "users.toml").write_text("version = 98")
    with pytest.raises(RuntimeError, match="format version 98"):
        Server(store)

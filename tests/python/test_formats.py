"""Stores that earlier releases wrote, and stores that later ones might."""

import shutil
import subprocess
import tarfile
import tomllib
import zlib

import pytest

from harness import s3
from harness.cluster import Cluster, Etcd
from harness.server import ROOT, Server, query
from support import degraded, parquet_bytes, rows

LOGIN = {"FACSTORE_USER": "ann", "FACSTORE_PASSWORD": "fixture"}
FIXTURES = sorted((ROOT / "tests/fixtures").glob("store-v*.tar.gz"))
assert FIXTURES


def unpack(path, folder):
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")


@pytest.fixture(params=FIXTURES, ids=lambda path: path.name)
def store(request, tmp_path):
    unpack(request.param, tmp_path)
    return tmp_path / "store"


def serve(store, *flags):
    key = store / "master.key"
    return Server(store, *(["--encryption-key", key] if key.exists() else []), *flags, env=LOGIN)


def assert_objects(server):
    assert server.run("get", "notes", "-") == "0123456789" * 4000
    with server.connect(username="ann", password="fixture") as connection:
        assert rows(query(connection, "select id from sales.t where x > 5")) == [(2,)]


def test_a_stored_release_opens_whole(store):
    with serve(store) as server:
        assert_objects(server)
        assert (
            server.run("sql", "select * from v; select * from empty", "--format=csv") == "n\n3\na\n"
        )
        assert server.report("scrub")["damaged_keys"] == [] and degraded(server) == 0


@pytest.mark.parametrize("store", FIXTURES[1:], indirect=True, ids=lambda path: path.name)
def test_what_came_through_s3_or_lies_in_a_cloud_is_still_there(store, moto):
    theirs = s3.client(moto.url)
    theirs.create_bucket(Bucket="fixture")
    theirs.put_object(Bucket="fixture", Key="far/k=7/f", Body=parquet_bytes({"x": [6]}))
    stores = s3.stores_file(store / "stores.toml", "s3://fixture", moto.url)
    [keys] = tomllib.loads((store / "users.toml").read_text())["users"]["ann"]["s3_keys"].items()
    with serve(store, "--s3-listen", "127.0.0.1:0", "--cloud-stores", stores) as server:
        found = server.run("sql", "select * from parts, far", "--format=csv")
        assert found == "x,year,x,k\n1,2020,6,7\n"
        ours = s3.client(server.s3_url, keys)
        assert ours.head_object(Bucket="public", Key="parts/year=2020/f")["Metadata"] == {"a": "b"}
        [upload] = ours.list_multipart_uploads(Bucket="public")["Uploads"]
        place = {"Bucket": "public", "Key": "open", "UploadId": upload["UploadId"]}
        parts = [{"PartNumber": 1, "ETag": ours.list_parts(**place)["Parts"][0]["ETag"]}]
        ours.complete_multipart_upload(**place, MultipartUpload={"Parts": parts})
        assert server.run("get", "public/open", "-") == "part"


@pytest.mark.parametrize("node", range(3))
def test_its_parity_and_manifests_are_enough(store, node):
    shutil.rmtree(store / f"nodes/{node}")
    (store / "catalog.redb").unlink()
    with serve(store) as server:
        server.run("recover")
        assert_objects(server)


def assert_release(server):
    assert server.run("get", "notes", "-") == "0123456789" * 4000
    assert server.report("scrub")["damaged_keys"] == [] and degraded(server) == 0
    status = server.report("status")
    assert status["copy_bytes"] > 0 and status["lost_extents"] == 0
    table = [*((a, a % 7, str(a % 10)) for a in range(1000)), (1000, 6, None)]
    with server.connect() as connection:
        assert rows(query(connection, "select * from v")) == [(1001,)]
        query(connection, "set facstore.copies = 'always'")
        for at, (column, value) in enumerate([("a", 17), ("b", 6), ("c", "3")]):
            sql = f"select * from o where {column} = {value!r} order by a"
            assert f"copy={column}" in str(rows(query(connection, f"explain {sql}")))
            assert rows(query(connection, sql)) == [row for row in table if row[at] == value]
    server.run("sql", "delete from o where a < 500; optimize table o")
    assert rows(server.query("select count(*) from o where b = 6")) == [(72,)]


def test_an_embedded_store_of_the_first_release_opens_with_its_copies(tmp_path):
    unpack(ROOT / "tests/fixtures/embedded-0.1.tar.gz", tmp_path)
    with Server(tmp_path / "store") as server:
        assert_release(server)


def test_a_cluster_of_the_first_release_opens_from_its_etcd(tmp_path):
    unpack(ROOT / "tests/fixtures/cluster-0.1.tar.gz", tmp_path)
    restore = ["etcdctl", "snapshot", "restore", "etcd.snapshot", "--data-dir", "etcd0"]
    subprocess.run(restore, cwd=tmp_path, check=True, capture_output=True)
    with Etcd(tmp_path) as etcd, Cluster(tmp_path, 3, etcd=etcd) as cluster:
        assert_release(cluster[2])


def from_the_future(path):
    """Raises the version, and mends the checksum that follows a block's header or ends the file."""
    data = bytearray(path.read_bytes())
    data[4] = 99
    head = data[: {b"FACB": 14, b"FACS": 30}.get(bytes(data[:4]), -4)]
    path.write_bytes(head + zlib.crc32(head).to_bytes(4, "little") + data[len(head) + 4 :])


@pytest.mark.parametrize("pattern", ["*/*.manifest", "*/*.block"])
def test_newer_objects_are_refused_and_left_alone(store, pattern):
    paths = list(store.glob(f"nodes/*/{pattern}"))
    for path in paths:
        from_the_future(path)
    before = [path.read_bytes() for path in paths]
    with serve(store) as server:
        assert "format version 99" in server.refuse("get", "notes", "-")
        for command in ["scrub", "repair", "gc"]:
            server.attempt(command)
    assert [path.read_bytes() for path in paths] == before


def test_a_newer_node_or_users_file_stops_the_start(store):
    from_the_future(store / "nodes/1/identity")
    with pytest.raises(RuntimeError, match="node identity has format version 99"):
        Server(store)
    (store / "users.toml").write_text("version = 98")
    with pytest.raises(RuntimeError, match="format version 98"):
        Server(store)

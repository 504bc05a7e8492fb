"""Fixtures and helpers for every Python test."""

import random
import subprocess
import time
import uuid
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from botocore.exceptions import ClientError

from harness import s3 as s3_parts
from harness import tpch
from harness.proxy import Fate, Proxy
from harness.server import Server, last_query, query

MODES = ["auto", "always", "never"]


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path / "store") as running:
        yield running


@pytest.fixture(scope="session")
def tpch_folder():
    return tpch.generate(0.01)


@pytest.fixture(scope="session")
def tpch_answers(tpch_folder):
    return tpch.answers(tpch_folder)


@pytest.fixture
def parquet(tmp_path):
    """Writes columns to a file of the given name."""

    def write(name, columns, **options):
        path = tmp_path / f"{name}.parquet"
        pq.write_table(
            columns if isinstance(columns, pa.Table) else pa.table(columns), path, **options
        )
        return path

    return write


def parquet_bytes(columns, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, **options)
    return sink.getvalue().to_pybytes()


@pytest.fixture
def gateway(tmp_path):
    with s3_parts.gateway(tmp_path / "store") as running:
        yield running


@pytest.fixture
def s3(gateway):
    """A client of the gateway, which has the bucket `lake`."""
    client = s3_parts.client(gateway.s3_url)
    client.create_bucket(Bucket="lake")
    return client


@contextmanager
def s3_error(code, text=""):
    with pytest.raises(ClientError) as caught:
        yield
    error = caught.value.response["Error"]
    assert error["Code"] == code and text in error.get("Message", "")


@pytest.fixture(scope="session")
def moto():
    with s3_parts.Moto() as running:
        yield running


class Bucket:
    """A new bucket in moto. Tests reach it directly, and facstore through the proxy."""

    def __init__(self, moto, proxy, folder):
        self.name, self.proxy, self.folder = f"b{uuid.uuid4().hex}", proxy, folder
        self.url, self.client = f"s3://{self.name}", s3_parts.client(moto.url)
        self.client.create_bucket(Bucket=self.name)

    def flags(self, prefix="", **settings):
        settings = {"endpoint": self.proxy.url, **settings}
        path = s3_parts.stores_file(self.folder / "stores.toml", self.url + prefix, **settings)
        return ["--cloud-stores", path]

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def delete(self, key):
        self.client.delete_object(Bucket=self.name, Key=key)

    def keys(self, prefix=""):
        listed = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix)
        return [found["Key"] for found in listed.get("Contents", [])]


@pytest.fixture
def bucket(moto, tmp_path):
    with Proxy(moto.url, ["127.0.0.1", "127.0.0.2", "127.0.0.3"]) as proxy:
        yield Bucket(moto, proxy, tmp_path)


def faults(seed, share):
    """For a proxy: so many of the requests are throttled, fail, or have their connection cut."""
    dice = random.Random(seed)
    kinds = [Fate(status=status) for status in [429, 500, 502, 503]]
    kinds += [Fate(cut_at=point) for point in [-1, 0, 0.5]]
    return lambda _: dice.choice(kinds) if dice.random() < share else Fate()


def rows(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return outcome


def query_on_nodes(connection, sql):
    """A failed task must not hide behind the coordinator, which takes it over.

    It also takes over from a node that is late, as on a busy machine, but that does not last.
    """
    deadline, answer = time.monotonic() + 30, query(connection, sql)
    while last_query(connection)["tasks_taken_over"]:
        assert time.monotonic() < deadline, f"tasks are always taken over: {sql}"
        time.sleep(1)
        answer = query(connection, sql)
    return answer


def flip_bit(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1]))


def assert_tpch(server, answers, numbers=range(1, 23)):
    for number in numbers:
        found = server.query(tpch.queries()[number])
        assert tpch.difference(found, answers[number]) is None, f"query {number}"


def fetched(server, key, *flags):
    target = server.data.with_name("fetched")
    server.run("get", key, target, *flags)
    return target.read_bytes()


def random_file(path, size):
    path.write_bytes(random.Random(size).randbytes(size))
    return path


def degraded(server):
    status = server.report("status")
    return status["degraded_stripes"] + status["degraded_manifests"]


def put_files(node, folder, count, size=50_000):
    data = {str(n): random_file(folder / str(n), size + n).read_bytes() for n in range(count)}
    for key in data:
        node.run("put", folder / key, "--key", key)
    return data


def assert_whole(node, data):
    assert degraded(node) == 0
    assert {key: fetched(node, key) for key in data} == data


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """An authority `ca`, a certificate `host` that it signed for 127.0.0.1, and a stranger."""
    folder = tmp_path_factory.mktemp("certificates")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    signed += ["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"]
    for name, extra in {"ca": [], "stranger": [], "host": signed}.items():
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
        command += ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run([*command, *extra], cwd=folder, check=True, capture_output=True)
    return folder

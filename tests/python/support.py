"""Fixtures and helpers for every Python test."""

import random
import subprocess
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import tpch
from harness.server import Server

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


def rows(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return outcome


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

"""The real JDBC driver, in each version that scripts/test has fetched."""

import datetime
import subprocess
from decimal import Decimal

import pyarrow as pa
import pytest

from harness.server import ROOT, Server, add_user

DRIVERS = sorted((ROOT / ".venv/jars").glob("flight-sql-jdbc-driver-*.jar"))
assert DRIVERS, "run scripts/test, which fetches the JDBC driver"


def java(driver, source, *arguments):
    command = [
        "java",
        "--add-opens=java.base/java.nio=ALL-UNNAMED",
        "-Duser.timezone=UTC",
        "-Dfile.encoding=UTF-8",
    ]
    done = subprocess.run(
        [*command, "-cp", driver, ROOT / source, *arguments],
        timeout=120,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def every_type():
    moment = datetime.datetime(2020, 1, 2, 1, 4, 5, tzinfo=datetime.UTC)
    numbers = ["bool", "int8", "int64", "uint8", "uint64", "float16", "float32", "duration[s]"]
    texts = ["string", "large_string", "string_view", "binary", "large_binary"]
    columns = {f"a {name}": pa.array([1]).cast(name) for name in numbers}
    columns |= {f"a {name}": pa.array(["x"], name) for name in texts}
    return columns | {
        "unsigned": pa.array([4_000_000_000], pa.uint32()),
        "price": pa.array([Decimal("1.25")], pa.decimal128(9, 2)),
        "huge": pa.array([Decimal("1.25")], pa.decimal256(60, 2)),
        "category": pa.DictionaryArray.from_arrays([1], ["a", "b"]),
        "digest": pa.array([b"1234"], pa.binary(4)),
        "day": [moment.date()],
        "clock": [moment.time()],
        "nanos": pa.array([moment], pa.timestamp("ns")),
        "zoned": pa.array([moment], pa.timestamp("us", "+02:00")),
        "nothing": pa.nulls(1),
        "list": pa.array([["x"]], pa.large_list(pa.string())),
        "pair": pa.array([[1, 2]], pa.list_(pa.int32(), 2)),
        "struct": [{"a": 1, "b": "x"}],
        "map": pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int32())),
    }


@pytest.mark.parametrize("driver", DRIVERS, ids=lambda path: path.stem)
def test_over_tls_with_a_password(tmp_path, parquet, certificates, driver):
    add_user(tmp_path / "store", "ann", "writer", "pass word")
    flags = ["--tls-cert", certificates / "host.pem", "--tls-key", certificates / "host.key"]
    env = {
        "FACSTORE_USER": "ann",
        "FACSTORE_PASSWORD": "pass word",
        "FACSTORE_TLS_CA": str(certificates / "ca.pem"),
    }
    with Server(tmp_path / "store", *flags, env=env) as server:
        server.run("put", parquet("every", every_type()), "--table", "every_type")
        server.run("put", parquet("a", {"a": [1]}), "--table", "Sales.under_score")
        server.run("put", parquet("b", {"b": [1]}), "--table", "Sales.underXscore")
        address = server.url.removeprefix("grpc+tls://")
        url = f"jdbc:arrow-flight-sql://{address}?tlsRootCerts={certificates / 'ca.pem'}"
        assert "all checks passed" in java(
            driver, "tests/java/JdbcChecks.java", url, "ann", "pass word"
        )


@pytest.mark.parametrize("driver", DRIVERS, ids=lambda path: path.stem)
def test_the_example(server, driver):
    url = server.url.replace("grpc", "jdbc:arrow-flight-sql") + "?useEncryption=false"
    assert sorted(java(driver, "clients/java/Example.java", url).split()) == ["Lima", "Pune"]

"""etcd, secrets, TLS and the script that starts a cluster."""

import shutil
import signal
import subprocess

import pyarrow.flight
import pytest

from harness.cluster import SECRET, Cluster, Etcd, free_port
from harness.server import ROOT, Server, binary, environment
from support import eventually, rows

SMALL = ["--code", "2+1"]


def assert_works(cluster, key="k"):
    cluster[0].run("put", "-", "--key", key, stdin="some text")
    assert cluster[2].run("get", key, "-") == "some text"


def test_without_etcd_writes_fail_and_nothing_is_deleted(tmp_path, parquet):
    with Cluster(tmp_path, 3, [*SMALL, "--repair-grace", "1s"]) as cluster:
        path = parquet("f", {"secret_column": [1]})
        cluster[0].run("put", path, "--table", "t")
        assert "parquet-cpp" in path.read_text("latin-1")
        assert "parquet-cpp" not in cluster.etcd.control("get", "--prefix", "")
        before = cluster.files()
        cluster.etcd.kill(0)
        for command in [("put", path, "--key", "k"), ("rm", "public/t/f.parquet"), ("gc",)]:
            assert "unavailable, try again: cannot use the catalog" in cluster[1].refuse(*command)
        assert rows(cluster[2].query("select count(*) from system.nodes where up")) == [(3,)]
        cluster.etcd.start(0)
        assert rows(cluster[2].query("select * from t")) == [(1,)]
        assert cluster.files() == before
        assert_works(cluster)


def test_any_one_of_three_etcd_members_may_fail(tmp_path):
    with Etcd(tmp_path, 3) as etcd, Cluster(tmp_path, 3, SMALL, etcd=etcd) as cluster:
        for member in range(3):
            etcd.kill(member)
            eventually(
                lambda: (
                    cluster[0].attempt("put", "-", "--key", "probe", "--replace").returncode == 0
                )
            )
            assert_works(cluster, str(member))
            etcd.start(member)


def test_tls_everywhere_and_a_login_to_etcd(tmp_path, certificates):
    ca, cert, key = (certificates / name for name in ["ca.pem", "host.pem", "host.key"])
    serving = [
        "--cert-file",
        cert,
        "--key-file",
        key,
        "--trusted-ca-file",
        ca,
        "--client-cert-auth",
    ]
    with Etcd(tmp_path, scheme="https", flags=[*serving, "--auth-token-ttl", 1]) as etcd:
        for command in [
            "user add root:root",
            "user grant-role root root",
            "user add store:hunter2hunter2",
            "role add store",
            "role grant-permission store --prefix readwrite facstore/",
            "user grant-role store store",
            "auth enable",
        ]:
            etcd.control("--cacert", ca, "--cert", cert, "--key", key, *command.split())
        flags = [*SMALL, "--log", "debug", "--etcd-ca", ca, "--etcd-cert", cert, "--etcd-key", key]
        flags += ["--peer-cert", cert, "--peer-key", key, "--etcd-user", "store"]
        with Cluster(tmp_path, 0, flags, etcd=etcd) as cluster:
            with pytest.raises(RuntimeError, match="authentication failed"):
                cluster.add("--etcd-password", "wrong")
            for _ in range(3):
                cluster.add("--etcd-password", "hunter2hunter2", "--peer-ca", ca)
            assert_works(cluster)
            # A restart makes etcd forget its tokens, so the nodes must log in again.
            etcd.kill(0)
            etcd.start(0)
            assert_works(cluster, "again")

            doubter = cluster.add(
                "--etcd-password", "hunter2hunter2", "--peer-ca", certificates / "stranger.pem"
            )
            assert "certificate" in doubter.refuse("get", "k", "-")
            logs = "".join(node.log.read_text() for node in cluster.nodes)
            assert "hunter2" not in logs and SECRET not in logs


def test_peers_must_prove_the_secret(tmp_path):
    with Cluster(tmp_path, 3, SMALL) as cluster:
        with pytest.raises(RuntimeError, match="another FACSTORE_CLUSTER_SECRET"):
            cluster.add(secret="a different secret")
        with pytest.raises(RuntimeError, match="set FACSTORE_CLUSTER_SECRET"):
            cluster.add(secret="")
        nodes = cluster[0].report("status")["nodes"]
        assert len(nodes) == 3
        with pyarrow.flight.connect(f"grpc://{nodes[0]['address']}") as stranger:
            with pytest.raises(pyarrow.flight.FlightUnauthenticatedError):
                stranger.list_actions()
        assert_works(cluster)


def test_a_copied_or_foreign_directory_cannot_join(tmp_path):
    with Cluster(tmp_path, 1) as cluster, Server(tmp_path / "embedded") as embedded:
        shutil.copytree(cluster[0].data, tmp_path / "node1")
        with pytest.raises(RuntimeError, match="a copy of node 0"):
            cluster.add()
        shutil.rmtree(tmp_path / "node1/node")
        shutil.copytree(embedded.data / "nodes/3", tmp_path / "node1/node")
        with pytest.raises(RuntimeError, match="another store"):
            cluster.add()
        assert len(cluster[0].report("status")["nodes"]) == 1


def test_the_script_starts_a_cluster_and_stops_it(tmp_path):
    port = free_port()
    command = [ROOT / "scripts/cluster", "9", tmp_path, str(port)]
    env = environment({"BINARY_UNDER_TEST": str(binary())})
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as script:
        try:
            assert any("The cluster is listening" in line for line in script.stdout)
            put = [
                binary(),
                "put",
                __file__,
                "--key",
                "k",
                "--server",
                f"grpc://127.0.0.1:{port + 8}",
            ]
            subprocess.run(put, check=True, env=env)
        finally:
            script.send_signal(signal.SIGTERM)
    assert script.returncode == 0
    assert b"cannot reach" in subprocess.run(put, capture_output=True, env=env).stderr

"""Metrics, checks of health, logs and completions."""

import base64
import json
import re
import ssl
import subprocess
import urllib.error
import urllib.request

import promql_parser
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from harness.cluster import Cluster
from harness.server import ROOT, Server, add_user, binary, last_query, query
from support import eventually, put_files

HTTP = ["--http-listen", "127.0.0.1:0"]


def get(server, path, login="", context=None):
    headers = (
        {"authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
    )
    handlers = [urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)]
    try:
        request = urllib.request.Request(server.http_url + path, headers=headers)
        with urllib.request.build_opener(*handlers).open(request) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def metrics(server):
    lines = get(server, "/metrics")[1].splitlines()
    samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    return {name.removeprefix("facstore_"): float(value) for name, value in samples}


def test_metrics_follow_statements_and_failures_and_suit_the_alerts(tmp_path, parquet):
    with Server(tmp_path / "store", *HTTP) as server:
        server.run("put", parquet("t", {"n": range(1000)}), "--table", "t")
        with server.connect() as connection:
            query(connection, "select sum(n) from t where n > 5")
            scanned = last_query(connection)["bytes_scanned"]
        server.refuse("sql", "select 1 / (n - n) from t where n < 0 or n = 1")
        found = metrics(server)
        assert found['statements_total{state="finished"}'] == 2
        assert found['statements_total{state="failed"}'] == 1
        assert found['statement_bytes_total{kind="scanned"}'] == 2 * scanned
        assert (found["objects"], found["tolerable_failures"], found["degraded_stripes"]) == (
            1,
            3,
            0,
        )

        families = list(text_string_to_metric_families(get(server, "/metrics")[1]))
        names = {sample.name for family in families for sample in family.samples}
        assert all(name.startswith("facstore_") for name in names)
        (group,) = yaml.safe_load((ROOT / "deploy/alerts.yml").read_text())["groups"]
        for rule in group["rules"]:
            assert set(re.findall(r"facstore_\w+", str(promql_parser.parse(rule["expr"])))) <= names

        server.delete_nodes(0, 1, 2)
        eventually(lambda: metrics(server)["tolerable_failures"] == 0)
        assert (
            metrics(server)['node_up{node="1",zone=""}'] == 0 and get(server, "/readyz")[0] == 200
        )
        server.delete_nodes(3)
        eventually(lambda: get(server, "/readyz")[0] == 503)
        assert get(server, "/healthz") == (200, "ok\n") and get(server, "/nothing")[0] == 404


def test_a_node_without_its_catalog_is_alive_and_not_ready(tmp_path):
    with Cluster(tmp_path, 3, ["--code", "2+1", *HTTP]) as cluster:
        put_files(cluster[2], tmp_path, 1)
        assert get(cluster[2], "/readyz")[0] == 200
        cluster.etcd.kill(0)
        assert [get(cluster[2], path)[0] for path in ["/readyz", "/healthz"]] == [503, 200]
        assert metrics(cluster[2])["catalog_up"] == 0
        cluster.etcd.start(0)
        eventually(lambda: get(cluster[2], "/readyz")[0] == 200)


def test_metrics_need_a_login_and_have_the_certificate(tmp_path, certificates):
    with pytest.raises(RuntimeError, match="not a loopback address, and there are no users"):
        Server(tmp_path / "open", "--http-listen", "192.0.2.1:1")
    add_user(tmp_path / "store", "rae", "reader", "password")
    tls = ["--tls-cert", certificates / "host.pem", "--tls-key", certificates / "host.key"]
    trust = ssl.create_default_context(cafile=certificates / "ca.pem")
    with Server(tmp_path / "store", *HTTP, *tls) as server:
        asked = [
            ("/metrics", ""),
            ("/metrics", "rae:no"),
            ("/metrics", "rae:password"),
            ("/readyz", ""),
        ]
        assert [get(server, *each, trust)[0] for each in asked] == [401, 401, 200, 200]


def test_one_id_follows_a_query_through_the_logs_of_all_its_nodes(tmp_path, parquet):
    flags = ["--code", "3+1", "--log-format", "json", "--log", "facstore=debug"]
    with Cluster(tmp_path, 4, flags) as cluster, cluster[3].connect() as connection:
        path = parquet("t", {"n": range(90_000)}, row_group_size=10_000, use_dictionary=False)
        cluster[3].run("put", path, "--table", "t")
        holders = set(cluster.data_nodes("public/t/t.parquet", but=3))
        for mode, message in {"never": "task ran", "always": "stage began"}.items():
            query(connection, f"set facstore.distribute = '{mode}'")
            query(connection, "select n % 3, count(*) from t where n % 7 = 0 group by 1")
            wanted, found = last_query(connection)["query_id"], set()
            for at, node in enumerate(cluster.nodes):
                lines = map(json.loads, node.log.read_text().split("\n")[:-1])
                found |= {(at, line["message"]) for line in lines if line.get("query") == wanted}
            assert found >= {(3, "statement ended"), *((at, message) for at in holders)}


def test_bash_completes_commands_and_flags():
    script = f"""source <('{binary()}' completions bash)
        complete_last() {{
            COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
            _facstore facstore "${{@: -1}}" "${{@: -2:1}}"; echo "${{COMPREPLY[@]}}"
        }}
        complete_last facstore opt; complete_last facstore serve --http-l"""
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["optimize", "--http-listen"]

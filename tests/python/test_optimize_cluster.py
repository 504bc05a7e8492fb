"""Optimized tables in a cluster."""

import duckdb
import pyarrow as pa
import pytest

from harness.cluster import Cluster
from harness.server import last_query, query
from support import eventually, rows

ZONES = "aabbcc"
FACTS = pa.table(
    {
        "k": [n * 7919 % 20_011 for n in range(60_000)],
        "d": [n * 31 % 977 for n in range(60_000)],
        "v": range(60_000),
    }
)
NAMES = pa.table({"id": range(20_000), "kind": [f"kind {n % 5}" for n in range(20_000)]})
JOIN = "select kind, count(*), sum(v) from facts join names on k = id group by 1 order by 1"


@pytest.fixture
def cluster(tmp_path, parquet):
    with Cluster(tmp_path, 6, ["--code", "2+1"], zones=ZONES) as running:
        for name, table in {"facts": FACTS, "names": NAMES}.items():
            running[0].run("put", parquet(name, table, row_group_size=5000), "--table", name)
        running[0].run("optimize", "facts", "--dimensions", "k,d,v")
        running[1].run("optimize", "names", "--dimensions", "id=facts.k")
        yield running


def homes(node, dimension):
    sql = f"select \"partition\", node from system.extents where dimension = '{dimension}'"
    return dict(rows(node.query(sql)))


def joined(node, copies="always"):
    with node.connect() as connection:
        for name, value in {"copies": copies, "distribute": "always", "cache": "off"}.items():
            query(connection, f"set facstore.{name} = '{value}'")
        found = rows(query(connection, JOIN))
        assert (
            found
            == duckdb.connect()
            .register("facts", FACTS)
            .register("names", NAMES)
            .sql(JOIN)
            .fetchall()
        )
        return last_query(connection)


def test_copies_lie_in_different_zones_and_a_join_runs_where_its_extents_are(cluster):
    zones = [{ZONES[node] for node in homes(cluster[0], name).values()} for name in "kdv"]
    assert sorted(map(sorted, zones)) == [["a"], ["b"], ["c"]]
    before = homes(cluster[0], "k")
    assert homes(cluster[0], "id") == before
    figures = joined(cluster[5])
    assert figures["slices"] >= len(before) and figures["stage_tasks"] >= 2
    assert figures["bytes_moved"] * 10 < joined(cluster[5], "never")["bytes_moved"]
    cluster.add("--zone", "a")
    cluster[0].run("rebalance")
    assert homes(cluster[0], "k") == before


def test_extents_follow_a_lost_or_drained_node_together(cluster):
    before = homes(cluster[5], "k")
    lost, drained = sorted(set(before.values()))
    cluster[lost].kill()
    joined(cluster[5])
    status = cluster[5].report("status")
    assert status["lost_extents"] > 0 and status["unreadable_stripes"] == 0
    assert cluster[5].report("repair")["lost_keys"] == []
    assert homes(cluster[5], "k") == homes(cluster[5], "id") == dict.fromkeys(before, drained)
    assert joined(cluster[5])["slices"] > 0

    cluster[lost].start()
    cluster[5].run("status")
    cluster[5].run("sql", "optimize facts; optimize names")
    assert homes(cluster[5], "k") == homes(cluster[5], "id") == before
    cluster[5].run("drain", drained)
    assert homes(cluster[5], "k") == homes(cluster[5], "id") == dict.fromkeys(before, lost)
    assert joined(cluster[5])["slices"] > 0


def test_a_stage_that_meets_a_lost_extent_reads_the_originals(cluster):
    node = cluster[homes(cluster[5], "k")[0]]
    whole = joined(cluster[5])
    sql = "select size_bytes from system.extents where dimension = 'k'"
    sizes = cluster[5].query(sql)["size_bytes"].to_pylist()
    is_extent = [
        int.from_bytes(path.read_bytes()[6:14], "little") in sizes for path in node.files()
    ]
    node.files()[is_extent.index(True)].unlink()
    figures = joined(cluster[5])
    assert figures["stage_tasks"] > 0 and figures["bytes_scanned"] > whole["bytes_scanned"]
    eventually(lambda: cluster[5].report("status")["lost_extents"] == 0)

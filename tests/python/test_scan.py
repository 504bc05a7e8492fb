"""What a scan prunes, sends to the nodes and fetches."""

import random
import re

import pyarrow as pa
import pytest

from harness.server import last_query, query
from support import MODES, rows

ROWS, GROUP_ROWS = 120_000, 20_000


@pytest.fixture
def connection(server, parquet):
    """To a table `t` of six row groups, with a page index and a Bloom filter on `even`."""
    shuffled = random.Random(1).sample(range(ROWS), ROWS)
    columns = {
        "id": range(ROWS),
        "even": [2 * n for n in shuffled],
        "ratio": [n / ROWS for n in range(ROWS)],
        "flag": ["yes" if n % 2 else "no" for n in shuffled],
        "text": [f"row {n:08} of the table" for n in shuffled],
    }
    path = parquet(
        "t",
        columns,
        row_group_size=GROUP_ROWS,
        max_rows_per_page=1000,
        use_dictionary=["flag"],
        write_page_index=True,
        bloom_filter_options={"even": {"ndv": GROUP_ROWS, "fpp": 0.0001}},
    )
    server.run("put", path, "--table", "t")
    with server.connect() as opened:
        yield opened


def ran(connection, sql):
    return query(connection, sql), last_query(connection)


def test_statistics_prune_row_groups_and_the_page_index_prunes_pages(connection):
    whole = ran(connection, "select id, text from t")[1]["bytes_scanned"]
    for condition in ["id between 50010 and 50012", "ratio between 0.416749 and 0.416767"]:
        found, figures = ran(connection, f"select id, text from t where {condition}")
        assert found["id"].to_pylist() == [50010, 50011, 50012]
        assert figures["chunks_pruned"] >= 5 * 2
        assert figures["bytes_scanned"] < whole / 50


def test_bloom_filters_prune_what_bounds_cannot(connection):
    found, figures = ran(connection, "select even from t where even in (100001, 100003)")
    assert (found.num_rows, figures["chunks_pruned"], figures["bytes_scanned"]) == (0, 6, 0)
    found, figures = ran(connection, "select even from t where even = 100002")
    assert (rows(found), figures["chunks_pruned"]) == ([(100002,)], 5)


def test_each_chunk_takes_its_cheaper_route(connection):
    # Half of the long strings take more than their compressed chunk, and half of the keys less.
    found, figures = ran(connection, "select text, flag from t where even < 120000")
    assert found.num_rows == 60_000
    counts = [figures[f"chunks_{kind}"] for kind in ["filtered", "projected_remotely", "fetched"]]
    assert counts == [6, 6, 6]
    assert ran(connection, "select text, flag from t where even < 12000")[1]["chunks_fetched"] == 0


def test_forced_modes_last_for_their_connection_only(server, connection):
    sql = "select text, flag from t where even < 12000"
    with server.connect() as other:
        query(connection, "set facstore.pushdown = 'never'")
        query(other, "SET facstore.pushdown TO 'ALWAYS'")
        never, always = ran(connection, sql)[1], ran(other, sql)[1]
    assert (never["chunks_filtered"], never["chunks_projected_remotely"]) == (0, 0)
    assert (always["chunks_projected_remotely"], always["chunks_fetched"]) == (12, 0)
    assert rows(query(connection, "show facstore.pushdown")) == [("facstore.pushdown", "never")]
    assert rows(server.query("show facstore.pushdown")) == [("facstore.pushdown", "auto")]
    for name in ["schema", "SEARCH_PATH"]:
        assert rows(query(connection, f"show {name}"))[0][1] == "public"


@pytest.mark.parametrize("mode", MODES)
def test_limit_stops_early(connection, mode):
    query(connection, f"set facstore.pushdown = '{mode}'")
    whole = ran(connection, "select * from t")[1]["bytes_scanned"]
    found, figures = ran(connection, "select * from t limit 3 offset 2")
    assert found["id"].to_pylist() == [2, 3, 4]
    assert figures["bytes_scanned"] < whole / 50
    found, figures = ran(connection, "select * from t where flag = 'no' limit 5")
    assert found["flag"].to_pylist() == ["no"] * 5
    assert figures["bytes_scanned"] < whole / 5


def test_explain_analyze_shows_what_happened_to_the_chunks(connection):
    plan = query(
        connection, "explain analyze select text, flag from t where even < 12000 and id < 40000"
    )
    (line,) = [line for line in plan["plan"][0].as_py().splitlines() if "FacScanExec" in line]
    shown = dict(re.findall(r"(\w+)=([\d.]+)", line))
    kinds = ["pruned", "filtered", "projected_remotely", "fetched"]
    assert [shown[f"chunks_{kind}"] for kind in kinds] == ["16", "4", "4", "0"]
    assert float(shown["bytes_moved"]) > 0


def test_system_tables_agree_with_the_commands(server, connection):
    about, status = server.report("inspect", "public/t/t.parquet"), server.report("status")
    objects = query(connection, "select size_bytes, stored_bytes, rows from system.objects")
    assert rows(objects) == [(about["size_bytes"], about["stored_bytes"], ROWS)]
    chunks = query(connection, "select count(*), count(node) from system.chunks where not split")
    assert rows(chunks) == [(30, 30)]
    nodes = query(connection, "select id, up, used_bytes from system.nodes")
    assert rows(nodes) == [(node["id"], True, node["used_bytes"]) for node in status["nodes"]]
    assert sum(node["used_bytes"] for node in status["nodes"]) == about["stored_bytes"]


def test_a_slow_scan_keeps_its_snapshot_through_a_delete(server, parquet):
    path = parquet("big", {"n": pa.array(range(6_000_000))}, row_group_size=100_000)
    server.run("put", path, "--table", "big")
    with server.connect() as connection, connection.cursor() as cursor:
        cursor.execute("select n from big")
        reader = cursor.fetch_record_batch()
        first = reader.read_next_batch()
        server.run("rm", "public/big/big.parquet")
        assert rows(server.query("select state from system.queries where id = 1")) == [("running",)]
        assert first.num_rows + reader.read_all().num_rows == 6_000_000

"""Parquet that stays in another's S3 server, behind a proxy that misbehaves."""

import itertools
import json
import random
from collections import Counter

import pyarrow.parquet as pq
import pytest
from adbc_driver_flightsql.dbapi import Error

from harness import s3, tpch
from harness.cluster import Cluster
from harness.proxy import Fate
from harness.server import Server, query
from support import assert_tpch, faults, parquet_bytes, rows


@pytest.fixture
def server(tmp_path, bucket):
    with Server(tmp_path / "store", *bucket.flags("/open"), "--cache-size", 0) as running:
        yield running


def create(server, bucket, name, place=None, middle=""):
    location = f"{bucket.url}/open/{place or name}"
    server.query(f"create external table {name} {middle} stored as parquet location '{location}'")


def load_tpch(server, bucket, folder, **options):
    for table in tpch.TABLES:
        bucket.put(
            f"open/{table}/0.parquet",
            parquet_bytes(
                pq.read_table(folder / f"{table}.parquet"), row_group_size=8000, **options
            ),
        )
        create(server, bucket, table)


def noise(count, row_groups):
    """A file of eight bytes a row that do not compress, and the sum of its values."""
    dice = random.Random(count)
    values = [dice.getrandbits(40) for _ in range(count)]
    plain = {"compression": "none", "use_dictionary": False}
    return parquet_bytes({"x": values}, row_group_size=count // row_groups, **plain), sum(values)


def test_tpch_holds_under_throttling_errors_and_cuts(server, bucket, tpch_folder, tpch_answers):
    bucket.proxy.decide = faults(seed=1, share=0.15)
    load_tpch(server, bucket, tpch_folder, write_page_index=True, max_rows_per_page=500)
    assert_tpch(server, tpch_answers)
    assert server.report("ls") == []


def test_it_joins_ours_and_is_imported_on_a_cluster(tmp_path, bucket, tpch_folder, tpch_answers):
    with Cluster(tmp_path, 3, ["--code", "2+1", *bucket.flags()]) as cluster:
        load_tpch(cluster[0], bucket, tpch_folder)
        cluster[1].query("create or replace table orders as select * from orders")
        bucket.delete("open/orders/0.parquet")
        with cluster[2].connect() as connection:
            query(connection, "set facstore.distribute = 'always'")
            for number in [3, 4, 12, 13, 18]:
                found = query(connection, tpch.queries()[number])
                assert tpch.difference(found, tpch_answers[number]) is None


def test_googles_client_reads_through_the_api_that_it_shares_with_s3(tmp_path, bucket):
    content, total = noise(100_000, 4)
    bucket.client.put_object(Bucket=bucket.name, Key="t/k=1/f", Body=content, ACL="public-read")
    account = dict.fromkeys(["private_key", "private_key_id", "client_email"], "")
    account |= {"gcs_base_url": bucket.proxy.url, "disable_oauth": True}
    (tmp_path / "google.json").write_text(json.dumps(account))
    settings = f"url = 'gs://{bucket.name}'\nservice_account = '{tmp_path}/google.json'"
    (tmp_path / "stores.toml").write_text(f"[google]\n{settings}\nallow_http = true")
    with Server(tmp_path / "store", "--cloud-stores", tmp_path / "stores.toml") as server:
        server.query(f"create external table t stored as parquet location 'gs://{bucket.name}/t'")
        assert rows(server.query("select k, sum(x) from t group by k")) == [(1, total)]


def test_a_store_over_tls_needs_a_trusted_certificate(tmp_path, certificates):
    tls = ["--tls-cert", certificates / "host.pem", "--tls-key", certificates / "host.key"]
    with s3.gateway(tmp_path / "origin", *tls) as origin:
        theirs = s3.client(origin.s3_url, verify=str(certificates / "ca.pem"))
        theirs.put_object(Bucket="public", Key="t/f", Body=parquet_bytes({"x": [1]}))
        endpoint = origin.s3_url.replace("127.0.0.1", "localhost")
        flags = ["--cloud-stores", s3.stores_file(tmp_path / "s.toml", "s3://public", endpoint)]
        sql = "create external table t stored as parquet location 's3://public/t/'; select * from t"

        def trusting(name):
            return Server(
                tmp_path / name, *flags, env={"SSL_CERT_FILE": f"{certificates}/{name}.pem"}
            )

        with trusting("ca") as server:
            assert server.run("sql", sql, "--format=csv") == "x\n1\n"
        with trusting("stranger") as server:
            assert "certificate" in server.refuse("sql", sql)


def test_no_other_location_can_be_reached(server, bucket, tmp_path):
    for key in ["closed/f", "opened/f", "open/t/f"]:
        bucket.put(key, parquet_bytes({"x": [1]}))
    places = [bucket.url + path for path in ["", "/closed/", "/opened", "/open/../closed/f"]]
    places += ["s3://other/open", f"{bucket.proxy.url}/{bucket.name}/open/t", f"file://{tmp_path}"]
    for place in places:
        with pytest.raises(Error, match="not in a store that this server may use"):
            server.query(f"create external table t stored as parquet location '{place}'")
    allowed = f"location '{bucket.url}/open/t'"
    for rest in [f"csv {allowed}", f"parquet {allowed} options ('aws.endpoint' 'http://x')"]:
        with pytest.raises(Error, match="STORED AS PARQUET at one LOCATION"):
            server.query(f"create external table t stored as {rest}")
    with pytest.raises(Error, match="not found"):
        server.query(f"select * from '{bucket.url}/closed/f'")
    assert bucket.proxy.take() == []

    create(server, bucket, "t")
    bucket.flags("/closed")
    server.restart()
    with pytest.raises(Error, match="not in a store"):
        server.query("select * from t")


def test_it_follows_its_files_and_can_only_be_read(server, bucket, parquet):
    bucket.put("open/t/a b+é%41.parquet", parquet_bytes({"x": [1, 2]}))
    for key, content in {
        "_SUCCESS": b"",
        "_tmp/f": b"PAR1",
        "README": b"notes",
        "d.parquet/": b"",
    }.items():
        bucket.put(f"open/t/{key}", content)
    create(server, bucket, "t")
    create(server, bucket, "one", "t/a b+é%41.parquet", "(x double, absent text)")
    server.restart()
    bucket.put("open/t/new", parquet_bytes({"X": [3], "extra": ["ignored"]}))
    assert rows(server.query("select * from t order by x")) == [(1,), (2,), (3,)]
    bucket.put("open/t/a b+é%41.parquet", parquet_bytes({"x": [7, 8]}))
    assert rows(server.query("select * from one")) == [(7.0, None), (8.0, None)]

    for sql in ["insert into t values (1)", "delete from t where x = 3", "truncate t"]:
        assert "can only be read" in server.refuse("sql", sql)
    assert "can only be read" in server.refuse("put", parquet("f", {"x": [1]}), "--table", "t")
    misfits = [
        ("bad", parquet_bytes({"x": ["text"]}), "does not fit"),
        ("bad", b"PAR1 and no more", "truncated"),
        ("bad.parquet", b"", "truncated"),
    ]
    for name, content, error in misfits:
        bucket.put(f"open/t/{name}", content)
        refusal = server.refuse("sql", "select count(*) from t")
        assert error in refusal and "open/t/bad" in refusal
        bucket.delete(f"open/t/{name}")
    with pytest.raises(Error, match="README: truncated"):
        create(server, bucket, "notes", "t/README", "(x int)")
    before = bucket.keys()
    server.query("drop table t")
    assert bucket.keys() == before
    with pytest.raises(Error, match="holds no Parquet file"):
        create(server, bucket, "nothing", middle="(x int)")


def test_folders_prune_before_a_file_is_opened(server, bucket):
    for year in [2020, 2021, 2022]:
        bucket.put(f"open/t/year={year}/f", parquet_bytes({"x": [year % 10]}))
    create(server, bucket, "t")
    create(server, bucket, "typed", "t", "(x bigint, year text) partitioned by (year)")
    create(server, bucket, "half", "t", "partitioned by (year text)")
    with pytest.raises(Error, match="no folder such as month=1"):
        create(server, bucket, "wrong", "t", "(x bigint, month int) partitioned by (month)")
    for table, year in {"t": 2021, "typed": "2021", "half": "2021"}.items():
        server.restart()
        bucket.proxy.take()
        assert rows(server.query(f"select * from {table} where year = {year!r}")) == [(1, year)]
        opened = {request.path for request in bucket.proxy.take() if request.range_bytes}
        assert len(opened) == 1 and "2021" in opened.pop()


def test_a_folder_value_is_never_rounded_to_fit(server, bucket):
    bucket.put("open/t/day=2024-01-02/p=1.5/f", parquet_bytes({"x": [1]}))
    create(server, bucket, "t", middle="partitioned by (p decimal(4, 2))")
    assert len(server.query("select * from t where day = '2024-01-02' and p = 1.5")) == 1
    for folder in ["day=2024-01-02T13%3A00%3A00", "p=1.239"]:
        bucket.put(f"open/t/{folder}/f", parquet_bytes({"x": [2]}))
        assert "does not fit" in server.refuse("sql", "select * from t")
        bucket.delete(f"open/t/{folder}/f")


def test_footers_count_against_the_memory_limit(tmp_path, bucket):
    wide = parquet_bytes({f"c{at}": range(100) for at in range(100)}, row_group_size=1)
    for number in range(8):
        bucket.put(f"open/t/{number}", wide)
    with Server(tmp_path / "store", *bucket.flags(), "--memory-limit", "16MiB") as server:
        with pytest.raises(Error, match="memory-limit"):
            create(server, bucket, "t")
        create(server, bucket, "one", "t/0")


def test_the_environment_does_not_mix_into_a_store_with_keys(tmp_path, bucket, moto):
    bucket.put("open/t/f", parquet_bytes({"x": [1]}))
    env = {"AWS_ENDPOINT_URL_S3": moto.url, "AWS_SESSION_TOKEN": "not for this store"}
    with Server(tmp_path / "store", *bucket.flags(), env=env) as server:
        create(server, bucket, "t")
    sent = {name.lower() for request in bucket.proxy.take() for name in request.header_names}
    assert "authorization" in sent and "x-amz-security-token" not in sent


def test_a_stalled_request_is_made_again_without_hedging(tmp_path, bucket):
    bucket.put("open/t/f", parquet_bytes({"x": [1]}))
    with Server(tmp_path / "store", *bucket.flags(hedge=False)) as server:
        fates = itertools.chain([Fate(first_byte_seconds=900)], itertools.repeat(Fate()))
        bucket.proxy.decide = lambda _: next(fates)
        create(server, bucket, "t")
        assert rows(server.query("select * from t")) == [(1,)]


def test_bounds_that_leave_out_nan_do_not_prune(server, bucket):
    bucket.put("open/t/f", parquet_bytes({"id": [1, 2, 3], "x": [1.0, float("nan"), 2.0]}))
    create(server, bucket, "t")
    assert rows(server.query("select id from t where x > 5")) == [(2,)]


def test_a_file_that_changes_under_a_query_fails_it(server, bucket):
    bucket.put("open/t/f", parquet_bytes({"x": [1, 2]}))
    create(server, bucket, "t")

    def replace(request):
        if request.range_bytes:
            bucket.put("open/t/f", parquet_bytes({"x": [3, 4]}))
        return Fate()

    bucket.proxy.decide = replace
    assert "changed while it was being read" in server.refuse("sql", "select sum(x) from t")
    assert rows(server.query("select sum(x) from t")) == [(7,)]


@pytest.mark.parametrize("status, error", [(503, "unavailable, try again"), (403, "refuses")])
def test_a_store_that_keeps_failing_is_an_error(server, bucket, status, error):
    bucket.put("open/t/f", parquet_bytes({"x": [1]}))
    create(server, bucket, "t")
    for is_hit in [lambda request: request.range_bytes, lambda _: True]:
        bucket.proxy.decide = lambda request, f=is_hit: Fate(status=status if f(request) else None)
        refusal = server.refuse("sql", "select * from t")
        assert error in refusal and "test-secret" not in refusal
    assert len(bucket.proxy.take()) < 200


def read_all(server, bucket, row_groups, fates):
    """The requests for the values of a table of 36 MB."""
    content, total = noise(4_500_000, row_groups)
    bucket.put("open/t/f", content)
    create(server, bucket, "t")
    bucket.proxy.take()
    fates = itertools.chain(fates, itertools.repeat(Fate(first_byte_seconds=0.1)))
    bucket.proxy.decide = lambda _: next(fates)
    assert rows(server.query("select sum(x) from t")) == [(total,)]
    return [request for request in bucket.proxy.take() if request.range_bytes]


def test_a_long_chunk_is_split_into_requests_that_run_side_by_side(server, bucket):
    reads = read_all(server, bucket, 1, [])
    assert all(8 << 20 <= request.range_bytes <= 16 << 20 for request in reads)
    assert max(request.in_flight for request in reads) >= 3


def test_a_store_that_throttles_gets_fewer_and_larger_requests(server, bucket):
    reads = read_all(server, bucket, 100, [Fate(status=503)])
    assert len(reads) < 50 and max(request.range_bytes for request in reads) <= 16 << 20


def test_look_ahead_stops_for_a_client_that_does_not_read(tmp_path, bucket):
    content, _ = noise(6_000_000, 60)
    bucket.put("open/t/f", content)
    with Server(tmp_path / "store", *bucket.flags(), "--memory-limit", "64MiB") as server:
        create(server, bucket, "t")
        assert len(server.query("select * from t limit 5")) == 5
        assert sum(request.range_bytes for request in bucket.proxy.take()) < len(content) / 20
        with server.connect() as connection, connection.cursor() as cursor:
            cursor.execute("select x, x + 1, x + 2, x + 3 from t")
            cursor.fetch_record_batch().read_next_batch()
            server.query("select count(*) from generate_series(1, 30000000) where value % 7 = 1")
            assert sum(request.range_bytes for request in bucket.proxy.take()) < len(content) / 2


@pytest.mark.parametrize("late", [Fate(first_byte_seconds=900), Fate(seconds_per_byte=900)])
def test_a_late_request_is_hedged(tmp_path, bucket, late):
    content, total = noise(100_000, 1)
    bucket.put("open/t/f", content)
    # Unhedged, the request would be given up and repeated only after the statement's timeout.
    with Server(tmp_path / "store", *bucket.flags(), "--query-timeout", "12s") as server:
        create(server, bucket, "t")
        fates = itertools.chain([late], itertools.repeat(Fate()))
        bucket.proxy.decide = lambda request: next(fates) if request.range_bytes else Fate()
        assert rows(server.query("select sum(x) from t")) == [(total,)]


def test_connections_are_reused_and_spread_and_a_slow_address_is_dropped(tmp_path, bucket):
    bucket.put("open/t/f", parquet_bytes({"x": [1]}))
    # Nothing listens at the last.
    addresses = [f"127.0.0.{number}" for number in [1, 2, 3, 4]]
    endpoint = f"http://localhost:{bucket.proxy.port}"
    flags = bucket.flags(endpoint=endpoint, addresses=addresses, hedge=False)
    with Server(tmp_path / "store", *flags, "--cache-size", 0) as server:
        create(server, bucket, "t")

        def run(times):
            with server.connect() as connection:
                assert all(len(query(connection, "select * from t")) for _ in range(times))
            return bucket.proxy.take()

        bucket.proxy.decide = lambda _: Fate(first_byte_seconds=0.05)
        requests = run(15)
        assert {request.address for request in requests} == set(addresses[:3])
        assert len({(request.address, request.port) for request in requests}) <= 6
        bucket.proxy.decide = lambda r: Fate(first_byte_seconds=0.05 + (r.address == addresses[1]))
        run(10)
        assert Counter(request.address for request in run(10))[addresses[1]] == 0


@pytest.mark.parametrize(
    "text, error",
    [
        ("[a]\nurl = 'ftp://x'", "must start with s3://"),
        ("[a]\nregion = 'x'", "a: it needs a url"),
        ("url = 's3://x'", "under a heading"),
        ("[a]\nurl = 's3://x'\nsecret_acess_key = 'hidden'", 'unknown setting "secret_acess_key"'),
        ("[a]\nurl = 's3://x'\ntimeout = '1s'", "timeout cannot be set"),
        ("[a]\nsecret_access_key = hidden", "line 2 is not valid TOML"),
    ],
)
def test_a_wrong_stores_file_is_named_without_its_secrets(tmp_path, text, error):
    (tmp_path / "stores.toml").write_text(text)
    with pytest.raises(RuntimeError, match=error) as caught:
        Server(tmp_path / "store", "--cloud-stores", tmp_path / "stores.toml")
    assert "hidden" not in str(caught.value)

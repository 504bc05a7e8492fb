"""Parquet that S3 clients write, as tables: partitions, markers, misfits and S3 Select."""

import json
from datetime import date

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from botocore.exceptions import EventStreamError
from pyarrow.fs import S3FileSystem

from harness.s3 import ACCESS_KEY, SECRET_KEY
from harness.server import last_query, query
from support import MODES, parquet_bytes, rows, s3_error

CITIES = ["São Paulo", "a/b=c", "007", "12", None]
SALES = pa.table(
    {
        "id": range(600),
        "amount": [None if id % 11 == 0 else id * 1.5 for id in range(600)],
        "year": [2020 + id % 3 for id in range(600)],
        "city": [CITIES[id % 5] for id in range(600)],
    }
)
QUERIES = [
    "select * from sales order by id",
    "select id from sales where year = 2021 and city = 'São Paulo' order by id",
    "select id, city from sales where city is null or (year > 2020 and id < 50) order by id",
    "select count(*), sum(amount) from sales where not (city like '%b%') and year <> 2022",
    "select id from sales where id + year = 2100 or city in ('007', 'a/b=c') order by id",
    "select year, city, count(*), max(amount) from sales group by all order by 1, 2 nulls last",
    "select year, id from sales order by year desc, id limit 7",
    "select count(*) from sales a join (select year from sales where id = 4) b using (year)",
    "select count(*) from sales a join (select city from sales where id < 3) b using (city)",
    "select count(city), min(year), count(*) from sales",
]


def put(s3, key, columns, **options):
    s3.put_object(Bucket="lake", Key=key, Body=parquet_bytes(columns, **options))


@pytest.fixture
def files(gateway, s3):
    """pyarrow's file system, once it has written the partitioned table `sales`."""
    files = S3FileSystem(
        access_key=ACCESS_KEY,
        secret_key=SECRET_KEY,
        region="us-east-1",
        endpoint_override=gateway.s3_url,
    )
    options = {"partitioning": ["year", "city"], "partitioning_flavor": "hive"}
    ds.write_dataset(SALES, "lake/sales", filesystem=files, format="parquet", **options)
    return files


def assert_like_duckdb(gateway, changes=()):
    oracle = duckdb.connect()
    oracle.from_arrow(SALES).create("sales")
    with gateway.connect() as connection:
        query(connection, "set schema = 'lake'")
        for change in changes:
            oracle.execute(change)
            query(connection, change)
        for mode in MODES:
            query(connection, f"set facstore.pushdown = '{mode}'")
            for sql in QUERIES:
                assert rows(query(connection, sql)) == oracle.sql(sql).fetchall(), (mode, sql)
    return oracle


def read_back(files):
    table = ds.dataset("lake/sales", filesystem=files, partitioning="hive").to_table()
    return rows(table.sort_by("id"))


def test_a_partitioned_dataset_is_a_table_at_once(gateway, files):
    assert_like_duckdb(gateway)
    assert read_back(files) == rows(SALES)
    report = gateway.report("inspect", "lake/sales/year=2020/city=12/part-0.parquet")
    assert (report["chunks"], report["split_chunks"]) == (2, 0)

    def scanned(condition):
        with gateway.connect() as connection:
            query(connection, f"select sum(amount) from lake.sales where {condition}")
            return last_query(connection)["bytes_scanned"]

    everything = scanned("true")
    assert 0 < scanned("year = 2021") < everything / 2.5
    assert 0 < scanned("year % 2 = 1 and upper(city) = 'A/B=C'") < everything / 10
    files.delete_dir("lake/sales")
    assert gateway.report("ls", "lake/") == []


def test_sql_changes_keep_the_folders_readable_for_others(gateway, s3, files):
    changes = ["delete from sales where id % 7 = 0", "update sales set amount = 1 where id < 90"]
    put(s3, "sales/year=2020/city=12/more.parquet", SALES.select(["id", "amount"])[:0])
    oracle = assert_like_duckdb(gateway, changes)
    assert gateway.report("compact", "lake.sales")["merged_objects"] == 2
    assert read_back(files) == oracle.sql("from sales order by id").fetchall()


def test_sql_can_move_rows_between_partitions(gateway, files):
    changes = ["update sales set year = 2021, city = 'new' where id % 4 = 0 and year = 2020"]
    changes += [
        "insert into sales values (1000, 2, 2021, 'São Paulo')",
        "delete from sales where id = 9",
    ]
    assert_like_duckdb(gateway, changes)


def test_folder_values_get_a_type_that_holds_them_all(gateway, s3):
    put(s3, "t/n=1/day=2024-02-29/own=9/f", {"own": [1]})
    assert rows(gateway.query("select * from lake.t")) == [(1, 1, date(2024, 2, 29))]
    put(s3, "t/N=01/day=soon/f", {"own": [2]})
    put(s3, "t/f", {"own": [3]})
    found = rows(gateway.query("select * from lake.t order by own"))
    assert found == [(1, "1", "2024-02-29"), (2, "01", "soon"), (3, None, None)]
    assert rows(gateway.query("select own from lake.t where own = 1 and n is not null")) == [(1,)]


def test_markers_and_temporary_files_are_stored_but_are_no_data(gateway, s3, parquet):
    hidden = ["t/_temporary/0/f.parquet", "t/.f.parquet", "t/a=1/_metadata", "_staging/f.parquet"]
    for key in hidden:
        put(s3, key, {"x": ["not a number"]})
    s3.put_object(Bucket="lake", Key="t/_SUCCESS")
    put(s3, "t/_temporary/1/f.parquet", {"x": [1]})
    assert "not found" in gateway.refuse("sql", "select * from lake.t")
    assert "not found" in gateway.refuse("sql", "select * from lake._staging")
    # Spark commits by copying.
    s3.copy_object(Bucket="lake", Key="t/f.parquet", CopySource="lake/t/_temporary/1/f.parquet")
    s3.put_object(Bucket="lake", Key="t/notes.txt", Body=b"notes")
    assert rows(gateway.query("select * from lake.t")) == [(1,)]
    assert s3.list_objects_v2(Bucket="lake")["KeyCount"] == 8
    assert "not data" in gateway.refuse("put", parquet("_f", {"x": [2]}), "--table", "lake.t")


def test_a_file_that_does_not_fit_is_never_passed_over(gateway, s3):
    put(s3, "t/good", {"x": [1]})
    put(s3, "t/misfit", {"x": ["one"]})
    error = gateway.refuse("sql", "select count(*) from lake.t")
    assert "lake/t/misfit" in error and 'column "x" is Int64 in the table and Utf8' in error
    s3.delete_object(Bucket="lake", Key="t/misfit")
    with s3_error("InvalidArgument", "truncated"):
        s3.put_object(Bucket="lake", Key="t/cut", Body=parquet_bytes({"x": [2]})[:-9])
    gateway.run("sql", "insert into lake.t values (3)")
    for key, columns in {"t/misfit": {"x": ["one"]}, "t/x=one/f": {"y": [1]}}.items():
        with s3_error("InvalidArgument", "does not fit table lake.t"):
            put(s3, key, columns)
    assert rows(gateway.query("select * from lake.t order by x")) == [(1,), (3,)]


def test_unreadable_parquet_that_comes_first_fails_the_table_until_it_is_gone(gateway, s3):
    s3.put_object(Bucket="lake", Key="t/cut", Body=parquet_bytes({"x": [2]})[:-9])
    put(s3, "t/good", {"x": [1]})
    for _ in ["as put", "as recovered"]:
        error = gateway.refuse("sql", "select * from lake.t")
        assert "lake/t/cut" in error and "truncated" in error
        gateway.kill()
        (gateway.data / "catalog.redb").unlink()
        gateway.start()
        gateway.run("recover")
    s3.delete_object(Bucket="lake", Key="t/cut")
    assert rows(gateway.query("select * from lake.t")) == [(1,)]


def test_a_rewrite_leaves_folder_columns_as_they_were(gateway, s3):
    put(s3, "t/month=12/f", {"x": [1, 2]})
    gateway.query("delete from lake.t where x = 1")
    put(s3, "t/month=01/f", {"x": [3]})
    assert rows(gateway.query("select * from lake.t order by x")) == [(2, "12"), (3, "01")]

    put(s3, "u/both", {"x": [0], "k": [5], "K": [6]})
    put(s3, "u/k=1/f", {"x": [1, 2]})
    gateway.query("delete from lake.u where x = 1")
    assert rows(gateway.query("select * from lake.u where x = 2")) == [(2, 1, None)]


def select(s3, sql, output, key="_any/file"):
    events = s3.select_object_content(
        Bucket="lake",
        Key=key,
        Expression=sql,
        ExpressionType="SQL",
        InputSerialization={"Parquet": {}},
        OutputSerialization=output,
    )["Payload"]
    *records, stats, end = list(events)
    text = b"".join(event["Records"]["Payload"] for event in records if "Records" in event)
    assert "End" in end and stats["Stats"]["Details"]["BytesReturned"] == len(text)
    return text.decode(), stats["Stats"]["Details"]["BytesScanned"]


def test_select_runs_the_pushdown_on_one_object(gateway, s3):
    names = [None if id == 2 else f'name, "{id}"' for id in range(50_000)]
    put(s3, "_any/file", {"ID": range(50_000), "name": names}, row_group_size=5000)
    sql = "SELECT s.id, s.name FROM S3Object s WHERE s.id BETWEEN 1 AND 2"
    text, scanned = select(s3, sql, {"CSV": {}})
    assert text == '1,"name, ""1"""\n2,\n'
    with gateway.connect() as connection:
        logged = last_query(connection)
    assert (logged["sql"], logged["user_name"], logged["bytes_scanned"]) == (
        sql,
        ACCESS_KEY,
        scanned,
    )
    assert logged["chunks_filtered"] == 1 and logged["chunks_pruned"] == 18

    odd = {"FieldDelimiter": ";", "RecordDelimiter": "\r\n", "QuoteFields": "ALWAYS"}
    assert select(s3, "select id, 1 from s3object limit 2", {"CSV": odd})[0] == (
        '"0";"1"\r\n"1";"1"\r\n'
    )
    text, _ = select(s3, "select * from S3Object", {"JSON": {}})
    assert [json.loads(line).get("name") for line in text.splitlines()] == names
    assert select(s3, "select count(*) n from S3Object", {"JSON": {"RecordDelimiter": ","}})[0] == (
        '{"n":50000},'
    )


def test_select_reaches_nothing_else_and_reports_failure(s3):
    put(s3, "_any/file", {"x": range(20_000)}, row_group_size=1000)
    put(s3, "t/f", {"x": [1]})
    s3.put_object(Bucket="lake", Key="text", Body=b"a,b")
    for sql in ["select * from lake.t", "delete from s3object", "select y from s3object", "oops"]:
        with s3_error("InvalidRequest"):
            select(s3, sql, {"CSV": {}})
    for key, code in {"text": "InvalidRequest", "absent": "NoSuchKey"}.items():
        with s3_error(code):
            select(s3, "select * from s3object", {"CSV": {}}, key)
    with s3_error("InvalidArgument", "delimiter"):
        select(s3, "select * from s3object", {"JSON": {"RecordDelimiter": "x" * 100}})
    with pytest.raises(EventStreamError, match="Divide by zero"):
        select(s3, "select 1 / (19999 - x) from s3object", {"CSV": {}})

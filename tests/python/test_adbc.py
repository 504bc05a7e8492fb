"""Flight SQL through the real ADBC driver."""

import datetime

import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi
from adbc_driver_manager import Error

from harness.server import query
from support import eventually, rows


@pytest.fixture
def connection(server, parquet):
    schema = pa.schema(
        [pa.field("x", pa.int32(), nullable=False), ("s", pa.string()), ("d", pa.date32())]
    )
    days = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
    server.run(
        "put",
        parquet("t", pa.table([[1, 2, 3], ["a", "?", None], days], schema=schema)),
        "--table",
        "t",
    )
    with server.connect() as opened:
        yield opened


def test_parameters_bind_by_position(connection):
    marks = ", ".join(f"? as p{n}" for n in range(11))
    found = query(
        connection, f"select '?' as q, {marks}, s from t where x = ? -- ?", [*range(11), 2]
    )
    assert rows(found) == [("?", *range(11), "?")]
    cases = [
        ("x = $2 or s = $1", ["a", 3], [1, 3]),
        ("x < ?", [1.5], [1]),
        ("x < ?", [2**40], [1, 2, 3]),
        ("x = ?", [None], []),
        ("d > ?", ["2020-01-02"], [3]),
        ("d >= ?", [datetime.datetime(2020, 1, 2, 12)], [3]),
        ("s = ?", ["' or 1=1 --"], []),
        ("x in (?, ?) and s like ?", [1, 2, "a%"], [1]),
    ]
    for condition, values, expected in cases:
        assert (
            query(connection, f"select x from t where {condition}", values)["x"].to_pylist()
            == expected
        )
    with pytest.raises(Error, match="takes 2 parameters"):
        query(connection, "select ? + ?", [1])


def test_a_prepared_statement_follows_its_table(server, connection, parquet):
    with connection.cursor() as cursor:
        cursor.execute("select * from t where x > ?", [2])
        assert cursor.fetch_arrow_table().shape == (1, 3)
        server.run("put", parquet("u", {"x": [9], "extra": [1]}), "--table", "t")
        cursor.execute("select * from t where x > ?", [2])
        assert cursor.fetch_arrow_table().shape == (2, 4)


def test_the_stream_has_the_advertised_schema(connection):
    assert rows(query(connection, "select count(*), min(x) from t")) == [(3, 1)]
    sql = """select cast(s as varchar) as v, arrow_cast(s, 'Dictionary(Int8, Utf8)') as d,
             named_struct('a', [cast(s as varchar)]) as n, map(['k'], [x]) as m
             from t where x = 1"""
    found = query(connection, sql)
    assert found.schema.types[:2] == [pa.string(), pa.string()]
    assert rows(found) == [("a", "a", {"a": ["a"]}, [("k", 1)])]
    assert rows(query(connection, "select 1 as n union all select 2.5 order by n")) == [
        (1,),
        (2.5,),
    ]


def test_very_uneven_rows_fit_the_default_message_limit(connection):
    width = "case when value <= 8 then 5000000 else 1 end"
    sql = f"select repeat('x', {width}) as s from generate_series(1, 8000)"
    assert sum(map(len, query(connection, sql)["s"].to_pylist())) == 8 * 5_000_000 + 7992


def test_catalog_listing(connection):
    (catalog,) = connection.adbc_get_objects().read_all().to_pylist()
    schemas = {
        schema["db_schema_name"]: schema["db_schema_tables"]
        for schema in catalog["catalog_db_schemas"]
    }
    assert {table["table_name"] for table in schemas["system"]} == {
        "chunks",
        "extents",
        "node_load",
        "nodes",
        "objects",
        "queries",
        "read_sets",
    }
    (table,) = schemas["public"]
    columns = [
        (column["column_name"], column["xdbc_type_name"]) for column in table["table_columns"]
    ]
    assert columns == [("x", "INTEGER"), ("s", "VARCHAR"), ("d", "DATE")]
    assert connection.adbc_get_table_schema("t", db_schema_filter="public").names == ["x", "s", "d"]
    assert "TABLE" in connection.adbc_get_table_types()
    assert connection.adbc_get_info()["vendor_name"] == "facstore"


def test_sql_cannot_touch_the_servers_files(connection, tmp_path):
    source, target = tmp_path / "t.parquet", tmp_path / "leak"
    statements = [
        f"create external table e stored as parquet location '{source}'",
        f"copy t to '{target}' stored as csv",
        f"explain analyze copy t to '{target}' stored as csv",
        f"select * from '{source}'",
        f"select * from read_parquet('{source}')",
        f"set datafusion.runtime.temp_directory = '{target}'",
        f"set datafusion.catalog.location = '{tmp_path}'",
    ]
    for sql in statements:
        with pytest.raises(Error, match="server's files|not in a store|not found|cannot be set"):
            query(connection, sql)
    assert not target.exists()


def test_closing_a_result_stops_its_query(server, connection):
    with connection.cursor() as cursor:
        cursor.execute("select * from generate_series(1, 100000000000)")
        assert cursor.fetchone() == (1,)
    sql = "select state from system.queries where sql like 'select * from generate%'"
    eventually(lambda: rows(server.query(sql)) == [("cancelled",)])


def test_session_options_and_no_transactions(server, connection):
    query(connection, "create schema other")
    query(connection, "create table other.t as select 9 as x")
    connection.adbc_current_db_schema = "other"
    assert (connection.adbc_current_catalog, connection.adbc_current_db_schema) == (
        "facstore",
        "other",
    )
    assert rows(query(connection, "select x from t")) == [(9,)]
    with pytest.raises(Error, match="invalid value"):
        connection.adbc_current_catalog = "elsewhere"
    with pytest.warns(Warning, match="Cannot disable autocommit"):
        dbapi.connect(server.url).close()


def test_a_schema_without_running_the_statement(connection):
    with connection.cursor() as cursor:
        assert cursor.adbc_execute_schema("select x, s from t").types == [pa.int32(), pa.string()]
        assert cursor.adbc_prepare("select x from t where d = ? and x > ?").types == [
            pa.date32(),
            pa.int64(),
        ]

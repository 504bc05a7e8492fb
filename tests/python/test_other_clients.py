"""Plain pyarrow, SQLAlchemy, and the Python examples."""

import subprocess
import sys

import flightsql.sqlalchemy  # noqa: F401 (registers the dialect)
import pyarrow as pa
import pytest
import sqlalchemy
from pyarrow import flight

from harness.server import ROOT
from support import eventually, rows


@pytest.mark.parametrize("example", ["adbc_pandas", "adbc_polars", "plain_flight"])
def test_examples(server, example):
    for _ in range(2):
        command = [sys.executable, ROOT / f"clients/python/{example}.py", server.url]
        shown = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        assert "Lima" in shown and "Pune" in shown and "Oslo" not in shown


def test_plain_flight(server):
    data = pa.table({"n": [1, 2]})
    with flight.connect(server.url) as client:
        client.get_flight_info(flight.FlightDescriptor.for_command('create schema "we""ird"'))
        path = flight.FlightDescriptor.for_path('we"ird', "t; drop")
        for _ in range(2):
            with client.do_put(path, data.schema)[0] as writer:
                writer.write_table(data)
        (listed,) = [info for info in client.list_flights() if info.descriptor == path]
        sql = flight.FlightDescriptor.for_command('select * from "we""ird"."t; drop"')
        for info in [listed, client.get_flight_info(path), client.get_flight_info(sql)]:
            found = client.do_get(info.endpoints[0].ticket).read_all()
            assert found.schema == info.schema == client.get_schema(sql).schema
            assert found["n"].to_pylist() == [1, 2, 1, 2]


def test_a_write_runs_once_however_often_its_ticket_is_used(server):
    server.run("sql", "create table t (n int)")
    insert = flight.FlightDescriptor.for_command("insert into t values (1)")
    with flight.connect(server.url) as client:
        client.get_schema(insert)
        info = client.get_flight_info(insert)
        for _ in range(2):
            assert client.do_get(info.endpoints[0].ticket).read_all().num_rows == 0
    assert (info.total_records, rows(server.query("select n from t"))) == (1, [(1,)])


def test_cancel_flight_info(server):
    def cancel(info):
        message = info.serialize()
        length = bytes([len(message) & 127 | 128, len(message) >> 7])
        (reply,) = client.do_action(("CancelFlightInfo", b"\x0a" + length + message))
        return reply.body.to_pybytes()

    endless = flight.FlightDescriptor.for_command(
        "select sum(value) from generate_series(1, 1000000000000000)"
    )
    with flight.connect(server.url) as client:
        running, unstarted = client.get_flight_info(endless), client.get_flight_info(endless)
        reader = client.do_get(running.endpoints[0].ticket)
        assert (cancel(running), cancel(unstarted)) == (b"\x08\x01", b"\x08\x02")
        for fetch in [reader.read_chunk, lambda: client.do_get(unstarted.endpoints[0].ticket)]:
            with pytest.raises(flight.FlightCancelledError):
                fetch()
    eventually(
        lambda: (
            rows(server.query("select state from system.queries where id = 1")) == [("cancelled",)]
        )
    )


@pytest.mark.parametrize("prepared", ["off", "on"])
def test_sqlalchemy_reflects_and_queries_a_table(server, parquet, prepared):
    server.run(
        "put", parquet("t", {"id": [1, 2], "name": ["a", "b"], "ok": [True, None]}), "--table", "t"
    )
    options = f"?insecure=true&feature-sqlalchemy-prepared-statements={prepared}"
    engine = sqlalchemy.create_engine(server.url.replace("grpc", "datafusion+flightsql") + options)
    assert sqlalchemy.inspect(engine).get_table_names("public") == ["t"]
    table = sqlalchemy.Table("t", sqlalchemy.MetaData(schema="public"), autoload_with=engine)
    assert [(column.name, column.type.python_type) for column in table.columns] == [
        ("id", int),
        ("name", str),
        ("ok", bool),
    ]
    with engine.connect() as connection:
        assert connection.execute(sqlalchemy.select(table.c.name).where(table.c.id > 1)).all() == [
            ("b",)
        ]


def test_type_info_names_types_that_sql_takes(server):
    name = b"type.googleapis.com/arrow.flight.protocol.sql.CommandGetXdbcTypeInfo"
    with flight.connect(server.url) as client:
        info = client.get_flight_info(
            flight.FlightDescriptor.for_command(bytes([10, len(name)]) + name)
        )
        types = client.do_get(info.endpoints[0].ticket).read_all()["type_name"].to_pylist()
    server.run(
        "sql", f"create table t ({', '.join(f'c{n} {name}' for n, name in enumerate(types))})"
    )
    fields = server.query("select * from t").schema
    assert len(types) == 13
    assert [field.metadata[b"ARROW:FLIGHT:SQL:TYPE_NAME"].decode() for field in fields] == types

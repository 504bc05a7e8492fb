"""Tables of many files, as people really have them."""

import base64
import datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption
import pytest
from adbc_driver_manager import Error

from harness.server import query
from support import MODES, query_on_nodes, rows


def in_every_mode(server, sql):
    answers = []
    with server.connect() as connection:
        for mode in MODES:
            query(connection, f"set facstore.pushdown = '{mode}'")
            answers.append(query_on_nodes(connection, sql))
    assert all(rows(answer) == rows(answers[0]) for answer in answers)
    return answers[0]


def test_columns_added_reordered_widened_and_respelled(server, parquet):
    files = [
        parquet(
            "1", {"VendorID": pa.array([1, 2], pa.int32()), "fare": pa.array([1, 2], pa.int64())}
        ),
        parquet("2", {"FARE": [3.5], "tip": ["x"], "vendorid": [2**40]}),
        parquet("3", pa.table({"VendorID": pa.array([], pa.int8())})),
        parquet("4", {"VendorID": [5], "tip": pa.nulls(1), "fare": pa.array([4], pa.float32())}),
    ]
    server.run("put", *files, "--table", "Trips")
    everything = in_every_mode(server, "select * from trips")
    assert everything.schema.names == ["VendorID", "fare", "tip"]
    assert everything.schema.types == [pa.int64(), pa.float64(), pa.string()]
    assert rows(everything) == [(1, 1, None), (2, 2, None), (2**40, 3.5, "x"), (5, 4, None)]
    cases = {
        "VendorID > 3000000000": [2**40],
        "vendorid = 2 or TIP = 'x'": [2, 2**40],
        "tip is null and Fare > 1.5": [2, 5],
        "not (tip = 'y')": [2**40],
    }
    for condition, expected in cases.items():
        found = in_every_mode(server, f"select VendorID from Trips where {condition}")
        assert found["VendorID"].to_pylist() == expected, condition


def test_names_resolve_in_any_case_wherever_they_stand(server, parquet):
    server.run(
        "put", parquet("a", {"ID": [1, 2], "Info": [{"City": "x"}, {"City": "y"}]}), "--table", "a"
    )
    server.run(
        "put",
        parquet("b", {"id": [2, 3], "Count": [7, 8], "L": [[{"N": 1}], []]}),
        "--table",
        "Sales.b",
    )
    server.run("put", parquet("c", {"x": [1], "X": [2]}), "--table", "c")
    cases = {
        "select id, info.city, a.Info.City as c from a where INFO.CITY = 'y'": [(2, "y", "y")],
        "select id, count from a join sales.b using (ID)": [(2, 7)],
        'select a."ID", B."id" from a, SALES.B where a.id = b.Id': [(2, 2)],
        "select id from a where id in (select ID from sales.b)": [(2,)],
        "select count(*), sum(count) as count from sales.b order by count": [(2, 15)],
        "with t (id) as (select max(ID) from a) select t.ID from t": [(2,)],
        "select * exclude (info) from a order by id desc": [(2,), (1,)],
        'select -ID as "id" from a order by id': [(-2,), (-1,)],
        "select l[1]['N'] from sales.b where id = 2": [(1,)],
        'select x, X, "X" + 10 from c': [(1, 2, 12)],
    }
    for sql, expected in cases.items():
        assert rows(server.query(sql)) == expected, sql


def test_nested_columns_grow_too(server, parquet):
    small = pa.map_(pa.string(), pa.int32())
    first = {"s": [{"a": 1}, None], "l": pa.array([[1], None], pa.list_(pa.int32()))}
    first["m"] = pa.array([[("k", 1)], None], small)
    second = {"s": [{"b": "x", "A": 2}], "l": pa.array([[2**40, None]], pa.large_list(pa.int64()))}
    second["m"] = pa.array([[("j", 2**40)]], pa.map_(pa.string(), pa.int64()))
    server.run("put", parquet("1", first), parquet("2", second), "--table", "t")
    assert rows(in_every_mode(server, "select * from t")) == [
        ({"a": 1, "b": None}, [1], [("k", 1)]),
        (None, None, None),
        ({"a": 2, "b": "x"}, [2**40, None], [("j", 2**40)]),
    ]
    assert rows(in_every_mode(server, "select l from t where s.b = 'x'")) == [([2**40, None],)]
    assert rows(in_every_mode(server, "select s.a from t where array_has(l, 1)")) == [(1,)]


ENCODINGS = [
    {"use_dictionary": True},
    {"use_dictionary": True, "dictionary_pagesize_limit": 500, "data_page_version": "2.0"},
    {"column_encoding": "PLAIN", "use_deprecated_int96_timestamps": True},
    {"column_encoding": {"i": "DELTA_BINARY_PACKED", "s": "DELTA_BYTE_ARRAY", "b": "RLE"}},
    {"column_encoding": {"s": "DELTA_LENGTH_BYTE_ARRAY"}, "data_page_version": "2.0"},
    {"column_encoding": dict.fromkeys("ifd", "BYTE_STREAM_SPLIT"), "write_page_checksum": True},
]


@pytest.mark.parametrize("compression", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_every_encoding_and_compression(server, parquet, compression):
    numbers = [None if i % 7 == 0 else i for i in range(1500)]

    def column(make):
        return [None if i is None else make(i) for i in numbers]

    table = pa.table(
        {
            "i": numbers,
            "f": column(lambda i: i / 3),
            "s": column(lambda i: f"é{i % 300}"),
            "b": column(lambda i: i % 3 == 0),
            "d": column(lambda i: Decimal(i) / 4),
            "t": column(lambda i: datetime.datetime(2020, 1, 1) + datetime.timedelta(hours=i)),
            "l": column(lambda i: [i] * (i % 3)),
        }
    )
    common = {"compression": compression, "max_rows_per_page": 100, "use_dictionary": False}
    files = [
        parquet(str(n), table, **{**common, **options}, write_page_index=n % 2 == 1)
        for n, options in enumerate(ENCODINGS)
    ]
    server.run("put", *files, "--table", "t")
    assert rows(in_every_mode(server, "select * from t")) == rows(table) * len(files)
    wanted = [row for row in rows(table) if row[0] and row[0] > 700 and row[3] or row[2] == "é5"]
    found = in_every_mode(server, "select * from t where i > 700 and b or s = 'é5'")
    assert rows(found) == wanted * len(files)


def test_a_file_without_row_groups_makes_an_empty_table(server, tmp_path):
    pq.ParquetWriter(tmp_path / "none.parquet", pa.schema({"a": pa.int64()})).close()
    server.run("put", tmp_path / "none.parquet", "--table", "t")
    assert rows(server.query("select count(*), max(a) from t")) == [(0, None)]
    assert server.query("select * from t where a > 1").schema.names == ["a"]


def test_a_file_that_does_not_fit_is_refused_whole(server, parquet):
    server.run("put", parquet("1", {"id": [1], "n": [2**60]}), "--table", "t")
    before = server.files()
    text, double = parquet("2", {"ID": ["x"]}), parquet("3", {"n": [0.5]})
    assert 'column "id" is Int64 in the table and Utf8' in server.refuse(
        "put", text, "--table", "t"
    )
    assert "Int64 in the table and Utf8" in server.refuse("put", text, "--key", "public/t/2")
    # A double cannot hold 2^60 + 1, so the table will not be widened to one.
    assert "Int64 in the table and Float64" in server.refuse("put", double, "--table", "t")
    assert server.files() == before
    assert rows(server.query("select * from t")) == [(1, 2**60)]


def test_a_table_is_exactly_its_files(server, parquet):
    server.run("put", parquet("1", {"a": [1]}), parquet("2", {"junk": [2]}), "--table", "t")
    server.run("put", "-", "--key", "public/t/README", stdin="not table data")
    server.run("rm", "public/t/2.parquet")
    assert server.query("select * from t").to_pydict() == {"a": [1]}
    server.run("put", parquet("1", {"a": ["text"]}), "--table", "T", "--replace")
    assert server.query("select * from t").to_pydict() == {"a": ["text"]}
    server.run("rm", "public/t/1.parquet")
    with pytest.raises(Error, match="not found"):
        server.query("select * from t")


def test_a_folder_of_unlike_files_is_stored_but_gives_no_answer(server, parquet):
    server.run("put", parquet("1", {"a": [1]}), "--key", "raw/dump/1")
    assert rows(server.query("select a from raw.dump")) == [(1,)]
    server.run("put", parquet("2", {"a": ["x"]}), "--key", "raw/dump/2")
    with pytest.raises(Error, match="do not fit together.*Int64.*Utf8"):
        server.query("select a from raw.dump")
    assert server.query("select * from information_schema.columns").num_rows > 0


class PlainKeys(encryption.KmsClient):
    def wrap_key(self, key, _):
        return base64.b64encode(key)


@pytest.mark.parametrize("plain_footer", [False, True])
def test_an_encrypted_file_is_refused_as_such(server, parquet, plain_footer):
    settings = encryption.EncryptionConfiguration(
        "footer", column_keys={"column": ["a"]}, plaintext_footer=plain_footer
    )
    factory = encryption.CryptoFactory(lambda _: PlainKeys())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), settings)
    path = parquet("secret", {"a": [1]}, encryption_properties=properties)
    assert "encrypted Parquet" in server.refuse("put", path, "--table", "t")
    server.run("put", path, "--key", "still-an-object")


def test_other_bad_files_are_refused_with_their_cause(server, parquet, tmp_path):
    good = parquet("good", {"a": list(range(1000))}).read_bytes()
    cases = [
        (good[:-1], "truncated Parquet"),
        (good[:100] + good[2000:], "truncated Parquet"),
        (good[:-8] + b"\xff\xff\xff\x7fPAR1", "truncated Parquet"),
        (b"PAR1" + b"\x19" * 50 + (50).to_bytes(4, "little") + b"PAR1", "corrupt Parquet"),
        (b"a,b\n1,2\n", "not a Parquet file"),
        (b"", "not a Parquet file"),
    ]
    for data, cause in cases:
        (tmp_path / "bad").write_bytes(data)
        assert cause in server.refuse("put", tmp_path / "bad", "--table", "t")
    assert "read-only" in server.refuse("put", tmp_path / "good.parquet", "--table", "system.t")
    assert server.report("ls") == [] and server.files() == []


def test_a_damaged_page_fails_the_query_and_not_the_server(server, parquet):
    path = parquet("f", {"a": [str(i) for i in range(5000)]})
    data = bytearray(path.read_bytes())
    data[30:3000] = b"\xff" * 2970
    path.write_bytes(data)
    server.run("put", path, "--table", "t")
    for sql in ["select a from t", "select count(*) from t where a > '5'"]:
        with pytest.raises((Error, OSError, pa.ArrowException), match='decode column "a"'):
            server.query(sql)
    assert rows(server.query("select 1")) == [(1,)]

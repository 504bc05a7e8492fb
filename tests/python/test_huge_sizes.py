"""Small inputs that declare or inflate to huge sizes, against a server with little memory."""

import gzip
import struct

import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi
from pyarrow import flight

from harness.server import Server
from support import rows

HUGE = 2**31 - 1
INT64, DOUBLE, BYTE_ARRAY, FIXED = 2, 5, 6, 7
PLAIN, RLE, DELTA_LENGTHS, DELTA_STRINGS, KEYS = 0, 3, 6, 7, 8
SNAPPY, GZIP, BROTLI, LZ4 = 1, 2, 4, 5


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def thrift(value):
    """A value's type and bytes in the compact protocol. A struct is a dict by field id."""
    match value:
        case int():
            return 5, varint(value * 2)
        case bytes():
            return 8, varint(len(value)) + value
        case list():
            items = [thrift(item) for item in value]
            return 9, bytes([240 | items[0][0]]) + varint(len(items)) + b"".join(
                b for _, b in items
            )
    fields = [(number, *thrift(field)) for number, field in value.items()]
    return 12, b"".join(bytes([kind]) + varint(n * 2) + body for n, kind, body in fields) + b"\0"


def page(body, values=1, encoding=PLAIN, size=None):
    about = {1: values, 2: encoding, 3: RLE, 4: RLE}
    return thrift({1: 0, 2: size or len(body), 3: len(body), 5: about})[1] + body


def dictionary(entries):
    header = thrift({1: 2, 2: 8, 3: 8, 7: {1: entries, 2: PLAIN}})[1]
    return header + bytes(8) + page(b"\1\2\0", encoding=KEYS)


def file(pages, kind=INT64, count=1, codec=0, width=None):
    """One required column, `x`."""
    size = len(pages)
    chunk = {1: kind, 2: [PLAIN], 3: [b"x"], 4: codec, 5: count, 6: size, 7: size, 9: 4}
    schema = [{4: b"root", 5: 1}, {1: kind, **({2: width} if width else {}), 3: 0, 4: b"x"}]
    group = {1: [{2: 4, 3: chunk}], 2: size, 3: count}
    footer = thrift({1: 1, 2: schema, 3: count, 4: [group]})[1]
    return b"PAR1" + pages + footer + struct.pack("<I", len(footer)) + b"PAR1"


def lengths(count):
    return varint(128) + varint(4) + varint(count) + b"\0"


SEVEN = struct.pack("<q", 7)
# Each with what the error says.
FILES = {
    "footer": (b"PAR1" + bytes(20) + struct.pack("<I", HUGE) + b"PAR1", "footer exceeds"),
    "rows": (file(page(SEVEN), count=2**50), "the limit is"),
    "fewer_rows": (file(page(SEVEN), count=2**30), "holds"),
    "page": (file(page(varint(HUGE), size=HUGE), codec=SNAPPY), f"declares {HUGE} bytes"),
    "floats": (file(page(varint(HUGE), size=HUGE), DOUBLE, codec=SNAPPY), f"declares {HUGE} bytes"),
    "any_ratio": (file(page(bytes(9), size=HUGE), DOUBLE, codec=BROTLI), "--memory-limit"),
    "dictionary": (file(dictionary(HUGE), DOUBLE), f"declares {HUGE} values"),
    "width": (file(page(SEVEN), FIXED, width=HUGE), "fixed size"),
    "lengths": (file(page(lengths(2**40), encoding=DELTA_LENGTHS), BYTE_ARRAY), "more lengths"),
    "suffixes": (
        file(page(lengths(1) + lengths(2**40), encoding=DELTA_STRINGS), BYTE_ARRAY),
        "more lengths",
    ),
}


@pytest.fixture
def capped(tmp_path, bucket):
    flags = ["--memory-limit", "256MB", *bucket.flags()]
    with Server(tmp_path / "store", *flags) as server:
        yield server
        assert rows(server.query("select 1")) == [(1,)]
        assert server.memory_bytes("VmHWM") < 400e6


def check_refusal(server, bucket, path, content, cause):
    name = path.name
    path.write_bytes(content)
    put = server.attempt("put", path, "--table", name)
    read = f'select max(x) from "{name}" where x is distinct from null'
    assert cause in (put.stderr or server.refuse("sql", read)), name

    bucket.put(f"{name}/f.parquet", content)
    create = f"create external table far_{name} stored as parquet location '{bucket.url}/{name}/'"
    assert cause in server.refuse("sql", f"{create}; select x from far_{name}"), name


def test_files_are_refused_in_a_table_and_in_a_cloud(capped, bucket, tmp_path):
    (tmp_path / "honest").write_bytes(file(page(SEVEN)))
    capped.run("put", tmp_path / "honest", "--table", "honest")
    assert rows(capped.query("select * from honest")) == [(7,)]
    for name, (content, cause) in FILES.items():
        assert len(content) < 200
        check_refusal(capped, bucket, tmp_path / name, content, cause)


@pytest.mark.parametrize("codec", [GZIP, BROTLI, LZ4])
def test_a_page_is_not_inflated_past_its_declared_size(capped, bucket, tmp_path, codec):
    if codec == GZIP:
        bomb = gzip.compress(bytes(1 << 20)) * 512
    else:
        bomb = pa.Codec({BROTLI: "brotli", LZ4: "lz4"}[codec], 2).compress(bytes(1 << 29), True)
    # A put decodes floats, and a query reads the other two in different ways.
    for name, kind, encoding in [
        ("f", DOUBLE, PLAIN),
        ("i", INT64, PLAIN),
        ("s", BYTE_ARRAY, DELTA_STRINGS),
    ]:
        content = file(page(bomb, encoding=encoding, size=8), kind, codec=codec)
        check_refusal(capped, bucket, tmp_path / name, content, "inflates past the 8 bytes")


def test_arrow_data_is_refused(capped):
    def send(table, **options):
        with flight.connect(capped.url) as client:
            call = flight.FlightCallOptions(write_options=pa.ipc.IpcWriteOptions(**options))
            writer, _ = client.do_put(flight.FlightDescriptor.for_path("t"), table.schema, call)
            with writer:
                writer.write_table(table)

    for codec in ["lz4", "zstd"]:
        send(pa.table({"x": [1] * 1000}), compression=codec)
        with pytest.raises(pa.ArrowInvalid, match="may decompress to"):
            send(pa.table({"x": pa.repeat(0, 40_000_000)}), compression=codec)
    nothing = pa.Array.from_buffers(pa.null(), HUGE, [None])
    with pytest.raises(pa.ArrowInvalid, match="values in a column"):
        send(pa.table({"x": nothing}))
    with pytest.raises(dbapi.Error, match="values in a column"), capped.connect() as connection:
        connection.cursor().adbc_ingest("t", pa.table({"x": nothing}), mode="append")
    assert rows(capped.query("select count(*) from t")) == [(2000,)]

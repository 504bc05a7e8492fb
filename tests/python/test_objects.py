"""put, get, ls, rm, inspect and status, through the command line."""

import hashlib
import random
import re
import subprocess

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import flights, tpch
from harness.server import Server
from support import eventually, fetched, flip_bit, random_file


@pytest.mark.parametrize("code", ["1+0", "1+2", "2+1", "6+3", "10+4"])
def test_any_object_comes_back_under_any_code(tmp_path, tpch_folder, code):
    sources = [random_file(tmp_path / str(size), size) for size in [0, 1, 7, 5_000_001]]
    sources.append(tpch_folder / "orders.parquet")
    cases = [(path, layout) for path in sources for layout in ["auto", "chunks", "fixed"]]
    with Server(tmp_path / "store", "--code", code) as server:
        for path, layout in cases:
            server.run("put", path, "--key", f"{layout}-{path.name}", "--layout", layout)
        server.delete_nodes(*range(int(code.split("+")[1])))
        for path, layout in cases:
            assert fetched(server, f"{layout}-{path.name}") == path.read_bytes()


def test_ranges_are_as_in_http(server, tmp_path):
    data = random_file(tmp_path / "f", 100_000).read_bytes()
    server.run("put", tmp_path / "f", "--key", "f")
    cases = {"0-0": data[:1], "5-70000": data[5:70001], "99999-200000": data[-1:]}
    for text, expected in {**cases, "99990-": data[-10:], "-7": data[-7:]}.items():
        assert fetched(server, "f", "--range", text) == expected
    for text, cause in {"100000-100001": "outside", "9-3": "looks like", "x": "looks like"}.items():
        assert cause in server.refuse("get", "f", tmp_path / "out", "--range", text)
    assert not (tmp_path / "out").exists()


def test_keys_are_only_text(server, tmp_path):
    keys = ["../../escape", "/etc/x", "a b/ü/😀", "-x", "a\nb", "'; drop table t; --", "k" * 1280]
    for key in keys:
        server.run("put", "-", f"--key={key}", stdin=key)
    assert [entry["key"] for entry in server.report("ls")] == sorted(keys, key=str.encode)
    assert [entry["key"] for entry in server.report("ls", "a b/")] == ["a b/ü/😀"]
    assert server.run("get", "../../escape", "-") == "../../escape"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["store", "store.log"]
    assert "1 to 1280 bytes" in server.refuse("put", "-", "--key", "k" * 1281)


def test_replace_and_delete_free_the_space(server, tmp_path):
    first, second = random_file(tmp_path / "a", 900_000), random_file(tmp_path / "b", 1000)
    server.run("put", first, "--key", "k")
    assert "--replace" in server.refuse("put", second, "--key", "k")
    assert fetched(server, "k") == first.read_bytes()
    server.run("put", second, "--key", "k", "--replace")
    assert fetched(server, "k") == second.read_bytes()
    eventually(lambda: len(server.files()) == 9 + 4)
    server.run("rm", "k")
    assert "no object has the key" in server.refuse("get", "k", tmp_path / "out")
    assert "no object has the key" in server.refuse("rm", "k")
    eventually(lambda: not server.files())


def test_a_range_read_verifies_and_rebuilds_only_what_it_touches(server, tmp_path):
    data = random_file(tmp_path / "f", 6 * 200_000).read_bytes()
    server.run("put", tmp_path / "f", "--key", "f")
    blocks = [path for path in server.files() if path.suffix == ".block"]
    for number, block in enumerate(blocks):
        flip_bit(block, 20_000 * (number + 1))
    # Every block has rot, yet the first frame of each is clean and no two share a bad frame.
    assert fetched(server, "f", "--range", "0-9999") == data[:10_000]
    assert server.report("status")["degraded_stripes"] == 0
    assert fetched(server, "f") == data
    assert server.report("status")["degraded_stripes"] == 1

    for block in blocks:
        flip_bit(block, 199_000)
    assert "data lost" in server.refuse("get", "f", tmp_path / "out")
    assert not (tmp_path / "out").exists() and not list(tmp_path.glob(".facstore-*"))
    assert fetched(server, "f", "--range", "0-150000") == data[:150_001]


def test_kill_during_puts_keeps_the_acknowledged_and_nothing_else(server, tmp_path):
    small, large = random_file(tmp_path / "s", 300_000), random_file(tmp_path / "l", 150_000_000)
    server.run("put", small, "--key", "kept")
    kept = server.files()
    put = subprocess.Popen(server.command("put", large, "--key", "cut"), stderr=subprocess.DEVNULL)
    eventually(lambda: len(server.files()) > len(kept))
    server.restart()
    assert put.wait() != 0
    assert [entry["key"] for entry in server.report("ls")] == ["kept"]
    assert fetched(server, "kept") == small.read_bytes()
    eventually(lambda: server.files() == kept)


def test_a_client_that_dies_mid_put_stores_nothing(server):
    put = subprocess.Popen(server.command("put", "-", "--key", "k"), stdin=subprocess.PIPE)
    put.stdin.write(bytes(30_000_000))
    put.kill()
    put.communicate()
    server.run("put", "-", "--key", "k", stdin="whole")
    assert server.run("get", "k", "-") == "whole"


def test_two_gigabytes_go_in_and_out_under_512_megabytes(server, tmp_path):
    path = tmp_path / "big.parquet"
    noise = pa.py_buffer(random.Random(1).randbytes(8 << 22))
    column = pa.Array.from_buffers(pa.int64(), 1 << 22, [None, noise])
    group = pa.table({name: column for name in "abcd"})
    with pq.ParquetWriter(path, group.schema, compression="none", use_dictionary=False) as writer:
        for _ in range(16):
            writer.write_table(group, row_group_size=len(group))
    assert path.stat().st_size > 2 << 30
    server.run("put", path, "--table", "big")
    with path.open("rb") as file:
        expected = hashlib.file_digest(file, "sha1").digest()
    path.unlink()
    for lost in [(), (0, 1, 2)]:
        server.delete_nodes(*lost)
        command = server.command("get", "public/big/big.parquet", "-")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as get:
            assert hashlib.file_digest(get.stdout, "sha1").digest() == expected
    print(f"peak memory: {server.memory_bytes('VmHWM') / 1e6:.0f} MB")
    assert server.memory_bytes("VmHWM") < 512e6
    server.delete_nodes(*range(3, 9))


def extra_on_disk(server, key, path):
    on_disk = sum(file.stat().st_size for file in server.files())
    assert server.report("inspect", key)["stored_bytes"] == on_disk
    return on_disk / (path.stat().st_size * 1.5) - 1


def test_lineitem_has_no_split_chunk(server):
    path = tpch.generate(0.05) / "lineitem.parquet"
    server.run("put", path, "--key", "k")
    about = server.report("inspect", "k")
    assert (about["chunks"], about["split_chunks"], about["whole_row_groups"]) == (160, 0, 6)
    assert extra_on_disk(server, "k", path) <= 0.005


def test_one_row_group_of_19_columns_splits_only_what_it_must(server, tmp_path, parquet):
    path = flights.write(tmp_path / "flights.parquet")
    server.run("put", path, "--key", "k")
    about = server.report("inspect", "k")
    assert (about["chunks"], about["row_groups"], about["split_chunks"]) == (19, 1, 0)
    assert extra_on_disk(server, "k", path) <= 0.02
    server.run("rm", "k")
    eventually(lambda: not server.files())

    # Two columns are each a third of this file, so no sixth of it can hold them.
    noise = random.Random(1)
    sizes = [17_000] * 2 + [1000] * 17
    path = parquet(
        "wide",
        {f"c{n}": [noise.randbytes(size) for _ in range(100)] for n, size in enumerate(sizes)},
    )
    server.run("put", path, "--table", "wide")
    split = server.query("select column_name from system.chunks where split")
    assert split["column_name"].to_pylist() == ["c0", "c1"]
    assert extra_on_disk(server, "public/wide/wide.parquet", path) <= 0.02
    assert server.query("select * from wide").to_pydict() == pq.read_table(path).to_pydict()
    with Server(tmp_path / "roomy", "--budget", "50%") as roomy:
        roomy.run("put", path, "--key", "k")
        assert roomy.report("inspect", "k")["split_chunks"] == 0


def test_nodes_on_their_own_disks_may_be_swapped_but_not_foreign(tmp_path):
    disks = [tmp_path / f"disk{number}" for number in range(3)]
    flags = ["--code", "2+1", *(flag for disk in disks for flag in ["--node-dir", disk])]
    with Server(tmp_path / "store", *flags) as server, Server(tmp_path / "other") as other:
        server.run("put", "-", "--key", "k", stdin="some text")
        server.kill()
        disks[0].rename(tmp_path / "aside")
        disks[1].rename(disks[0])
        (tmp_path / "aside").rename(disks[1])
        server.start()
        assert server.report("status")["degraded_stripes"] == 0

        other.run("put", "-", "--key", "theirs", stdin="their text")
        other.kill()
        disks[2].rename(tmp_path / "aside")
        (other.data / "nodes/0").rename(disks[2])
        theirs = {path: path.read_bytes() for path in disks[2].rglob("*") if path.is_file()}
        server.restart()
        assert re.search("down: .*another store", server.run("status"))
        assert server.run("get", "k", "-") == "some text"
        server.run("rm", "k")
        assert theirs == {path: path.read_bytes() for path in disks[2].rglob("*") if path.is_file()}


def test_a_put_needs_k_plus_one_nodes(server):
    server.delete_nodes(0, 1)
    assert "degraded" in server.run("put", "-", "--key", "a", stdin="x" * 1000)
    server.delete_nodes(2)
    assert (
        "unavailable, try again" in server.attempt("put", "-", "--key", "b", stdin="y" * 99).stderr
    )
    assert server.run("get", "a", "-") == "x" * 1000
    assert [entry["key"] for entry in server.report("ls")] == ["a"]

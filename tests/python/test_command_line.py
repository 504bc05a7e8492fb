"""Flags, configuration, output formats and the demo."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import time

import pytest

from harness.server import Server, binary, environment


def facstore(*arguments, env=None, **options):
    command = [binary(), *arguments]
    return subprocess.run(
        command, capture_output=True, env=environment(env), timeout=300, **options
    )


def test_demo_shows_the_bytes_saved(tmp_path):
    done = facstore(
        "demo",
        "--exit",
        "--scale=0.02",
        "--listen=127.0.0.1:0",
        env={"TMPDIR": tmp_path},
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"([\d.]+)x fewer bytes", done.stdout)[1]) > 5
    assert list(tmp_path.iterdir()) == []


def test_formats(server):
    sql = "select 1 as n, 'a,\"b\"' as s, null as z, 'NaN'::double as f, [1, 2] as l"
    assert server.run("sql", sql, "--format", "csv") == 'n,s,z,f,l\n1,"a,""b""",,NaN,"[1, 2]"\n'
    as_json = json.loads(server.run("sql", sql, "--format", "json"))
    assert as_json == [{"n": 1, "s": 'a,"b"', "z": None, "f": "NaN", "l": [1, 2]}]
    assert '| 1 | a,"b" | NULL | NaN | [1, 2] |' in server.run("sql", sql)
    assert server.run("sql", "select 1 as n where false", "--format", "csv") == "n\n"
    assert server.run("sql", "select 1 as n where false", "--format", "json") == "[]\n"
    assert "\x1b" not in server.run("sql", "select chr(27) || '[2J'")


def test_a_script_runs_on_one_connection_and_stops_at_an_error(server):
    script = "set facstore.pushdown = 'never'; -- ;\nselect 'é;' as a; show facstore.pushdown"
    expected = "a\né;\nname,value\nfacstore.pushdown,never\n"
    assert server.run("sql", "--format", "csv", stdin=script) == expected
    done = server.attempt("sql", "select nope; select 1")
    assert (done.returncode, done.stdout) == (1, "") and "nope" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_beats_its_variable_which_beats_the_file(server, tmp_path, encoding):
    config = tmp_path / "facstore.toml"
    config.write_bytes(
        f'server = "{server.url}"\r\nformat = "csv"\r\ncode = "4+2"\r\n'.encode(encoding)
    )
    common = ["sql", "select 1 as n", "--config", config]
    assert facstore(*common).stdout == b"n\n1\n"
    assert facstore(*common, env={"FACSTORE_FORMAT": "json"}).stdout == b'[{"n":1}]\n'
    assert facstore(*common, "--format=csv", env={"FACSTORE_FORMAT": "json"}).stdout == b"n\n1\n"


def test_mistakes_are_named(server, tmp_path):
    config = tmp_path / "facstore.toml"
    for text, cause in {
        'lisen = "x"': 'did you mean "listen"',
        "code = 6": "not a value for code",
    }.items():
        config.write_text(text)
        assert cause in facstore("status", "--config", config, text=True).stderr
    cases = {
        ("serve", "--data", tmp_path / "new", "--listen", "0.0.0.0:0"): "loopback",
        ("serve", "--data", server.data, "--listen", "127.0.0.1:0"): "another facstore is using",
        ("serve", "--code", "6"): "looks like 6+3",
        ("put", tmp_path / "absent", "--key", "k"): "No such file",
        ("put", config): "either --table or --key",
        ("status", "--server", "localhost"): "grpc://host:port",
    }
    for arguments, cause in cases.items():
        done = facstore(*arguments, text=True)
        assert done.returncode != 0 and cause in done.stderr, done.stderr
    server.kill()
    assert "cannot reach" in server.refuse("status")


def test_progress_shows_on_a_terminal_only(server, tmp_path):
    (tmp_path / "f").write_bytes(bytes(20_000_000))
    assert server.attempt("put", tmp_path / "f", "--key", "quiet").stderr == ""
    screen, terminal = pty.openpty()
    command = server.command("put", tmp_path / "f", "--key", "shown")
    subprocess.run(command, stderr=terminal, env=environment({"TERM": "xterm"}), check=True)
    assert b"/19.07 MiB" in os.read(screen, 1 << 16)


def test_sigterm_stops_the_server_cleanly(tmp_path):
    with Server(tmp_path / "store", "--code", "2+1") as server:
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait() == 0
    with Server(tmp_path / "store") as server:
        assert (server.report("status")["code"], len(server.report("status")["nodes"])) == (
            "2+1",
            3,
        )


def test_the_shell(server, tmp_path):
    def session(*steps):
        """Types each text once the one before it has been answered as given."""
        child, screen = pty.fork()
        if child == 0:
            command = server.command("sql")
            os.execve(command[0], command, environment({"HOME": str(tmp_path), "TERM": "xterm"}))
        try:
            for typed, expected in [("", "facstore> "), *steps]:
                time.sleep(0.3)
                os.write(screen, typed.encode())
                shown = ""
                while not re.search(expected, shown, re.DOTALL):
                    assert select.select([screen], [], [], 60)[0], shown
                    shown += os.read(screen, 1 << 16).decode()
            os.write(screen, b"\x04")
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            status = os.waitpid(child, 0)[1]
            os.close(screen)
        assert status == 0

    answer = r"\| 42 .*1 row in [\d.]+ s.*facstore> "
    session(
        ("select nope;\r", "error: .*facstore> "),
        ("select sum(value) from generate_series(1, 1000000000000000);\r", "\n"),
        ("\x03", "cancelled.*facstore> "),
        ("select 6 *\r", r"\.\.\.> "),
        ("7 as n;\r", answer),
    )
    session(("\x1b[A\r", answer))
    assert (tmp_path / ".facstore_history").stat().st_mode & 0o77 == 0


def test_work_goes_on_when_nobody_reads_the_output(server, parquet):
    def unread(*arguments):
        reader, writer = os.pipe()
        os.close(reader)
        subprocess.run(server.command(*arguments), stdout=writer, check=True)
        os.close(writer)

    unread("put", *(parquet(name, {"x": [1]}) for name in "abc"), "--table", "t")
    unread("sql", "select * from t; insert into t values (4)")
    assert server.run("sql", "select sum(x) s from t", "--format=csv") == "s\n7\n"


def test_a_value_that_cannot_be_shown_is_an_error(server):
    sql = "select arrow_cast(9000000000000000000, 'Timestamp(Second, None)')"
    assert "9000000000000000000" in server.refuse("sql", sql, "--format=csv")

"""One facstore process, and the ways to talk to it."""

import json
import os
import select
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
from adbc_driver_flightsql import dbapi

ROOT = Path(__file__).resolve().parents[2]
START_SECONDS = 60


def binary() -> Path:
    """The build under test. The scripts say which through BINARY_UNDER_TEST."""
    return Path(os.environ.get("BINARY_UNDER_TEST", ROOT / "target/debug/facstore"))


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Without the caller's own settings, which could point at a real store or cloud."""
    theirs = ("FACSTORE_", "AWS_", "GOOGLE_", "AZURE_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(theirs)}
    return {**kept, **(extra or {})}


class Server:
    """`facstore serve` on a free loopback port."""

    def __init__(
        self,
        data: Path,
        *flags: object,
        env: Mapping[str, str] | None = None,
        prefix: Sequence[str] = (),
    ) -> None:
        self.data = data
        self.flags = [str(flag) for flag in flags]
        self.env = environment(env)
        self.prefix = list(prefix)
        self.log = data.with_name(data.name + ".log")
        self.url = self.s3_url = self.http_url = ""
        self.start()

    def start(self) -> None:
        listen = [] if "--listen" in self.flags else ["--listen", "127.0.0.1:0"]
        command = [*self.prefix, str(binary()), "serve", "--data", str(self.data)]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*command, *listen, *self.flags],
                stdout=subprocess.PIPE,
                stderr=log,
                env=self.env,
                text=True,
            )
        assert self.process.stdout is not None
        with self.process.stdout as stdout:
            ready = select.select([stdout], [], [], START_SECONDS)[0]
            line = stdout.readline() if ready else ""
            if line and "--s3-listen" in self.flags:
                self.s3_url = stdout.readline().split()[-1]
            if line and "--http-listen" in self.flags:
                self.http_url = stdout.readline().split()[-1]
        if "listening on" not in line:
            self.kill()
            raise RuntimeError(f"the server did not start:\n{self.log.read_text()}")
        self.url = line.split()[-1]

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        self.kill()
        self.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def command(self, *arguments: object) -> list[str]:
        return [str(binary()), *map(str, arguments), "--server", self.url]

    def attempt(self, *arguments: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            self.command(*arguments), input=stdin, capture_output=True, text=True, env=self.env
        )

    def run(self, *arguments: object, stdin: str = "") -> str:
        """The output of a client command that must succeed."""
        done = self.attempt(*arguments, stdin=stdin)
        if done.returncode != 0:
            raise RuntimeError(f"facstore {arguments} failed: {done.stderr}")
        return done.stdout

    def refuse(self, *arguments: object) -> str:
        """The error of a client command that must fail."""
        done = self.attempt(*arguments)
        if done.returncode == 0:
            raise RuntimeError(f"facstore {arguments} succeeded: {done.stdout}")
        return done.stderr

    def report(self, *arguments: object) -> Any:
        return json.loads(self.run(*arguments, "--json"))

    def connect(self, **options: str) -> dbapi.Connection:
        return dbapi.connect(self.url, db_kwargs=options, autocommit=True)

    def query(self, sql: str) -> pa.Table:
        with self.connect() as connection:
            return query(connection, sql)

    def delete_nodes(self, *numbers: int) -> None:
        for number in numbers:
            shutil.rmtree(self.data / "nodes" / str(number))

    def files(self) -> list[Path]:
        """Every block, manifest and leftover on the nodes."""
        found = (Path(top) / name for top, _, names in os.walk(self.data) for name in names)
        return sorted(path for path in found if len(path.parent.name) == 2 and "." in path.name)

    def memory_bytes(self, kind: str) -> int:
        """`VmRSS` is now, and `VmHWM` the peak."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{kind}:")[1].split()[0]) * 1024


def user_command(data: Path, *arguments: str, stdin: str = "") -> str:
    command = [str(binary()), "user", *arguments, "--data", str(data)]
    done = subprocess.run(
        command, input=stdin, stdout=subprocess.PIPE, text=True, env=environment()
    )
    done.check_returncode()
    return done.stdout


def add_user(data: Path, name: str, role: str, password: str) -> None:
    user_command(data, "add", name, "--role", role, stdin=f"{password}\n")


def query(connection: dbapi.Connection, sql: str, parameters: Any = None) -> pa.Table:
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return cursor.fetch_arrow_table()


def last_query(connection: dbapi.Connection) -> dict[str, Any]:
    """The row of `system.queries` for the statement before this one."""
    sql = "select * from system.queries where state <> 'running' order by id desc limit 1"
    row: dict[str, Any] = query(connection, sql).to_pylist()[0]
    return row

"""The simulator in placement/examples."""

import os
import resource
import subprocess
from functools import cache

from harness.server import ROOT

MEMORY_BYTES = 12 << 30


@cache
def _program() -> str:
    build = ["cargo", "build", "--quiet", "--release", "--locked", "--offline"]
    subprocess.run(
        [*build, "-p", "facstore-placement", "--example", "simulator"], cwd=ROOT, check=True
    )
    return str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/examples/simulator")


def table(*arguments: object, stdin: str = "", seconds: float | None = None) -> list[list[str]]:
    """The header, then the rows."""
    done = subprocess.run(
        [_program(), *map(str, arguments)],
        input=stdin,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=seconds,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES)),
    )
    return [line.split("\t") for line in done.stdout.splitlines()]

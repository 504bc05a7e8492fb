"""Within each crate, the top-level modules import each other one way."""

import graphlib
import re

import pytest

from harness.server import ROOT

CRATES = [
    ROOT,
    ROOT / "clients/rust",
    *(found.parent.parent for found in ROOT.glob("*/src/lib.rs")),
]


def imported(source):
    """The first word of each path that starts with `crate::`."""
    grouped = ",".join(re.findall(r"crate::\{([^}]*)\}", source))
    return re.findall(r"crate::(\w+)", source) + re.findall(r"(?:^|,)\s*(\w+)", grouped)


@pytest.mark.parametrize("crate", sorted(CRATES), ids=lambda crate: crate.name)
def test_no_modules_import_each_other_in_a_circle(crate):
    root = next(crate.glob("src/lib.rs"), crate / "src/main.rs")
    exported = re.findall(r"^(?:pub\S* )?use (\w+)::([^;]*);", root.read_text(), re.MULTILINE)
    homes = {name: module for module, names in exported for name in re.findall(r"\w+", names)}
    graph = graphlib.TopologicalSorter()
    for path in set(crate.glob("src/**/*.rs")) - {root}:
        module = path.relative_to(crate / "src").parts[0].removesuffix(".rs")
        source = path.read_text().split("#[cfg(test)]\nmod tests {")[0]
        graph.add(module, *{homes.get(name, name) for name in imported(source)} - {module})
    graph.prepare()

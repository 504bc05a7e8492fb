"""How level the nodes are once a tenth has joined nine."""

import random
from pathlib import Path

from harness import report, tpch
from harness.cluster import Cluster

TARGET = 1.1
MORE_OBJECTS, LARGEST_BYTES = 30, 30_000_000


def join(folder: Path, scale: float, more_objects: int) -> tuple[list[str], float]:
    folder.mkdir()
    dice, path = random.Random(0), folder / "object"
    with Cluster(folder) as cluster:
        tpch.load(cluster[0], tpch.generate(scale))
        for number in range(more_objects):
            path.write_bytes(bytes(dice.randrange(LARGEST_BYTES)))
            cluster[0].run("put", path, "--key", number)
        cluster.add()
        done, stripes = cluster[0].report("rebalance"), cluster[0].report("status")["stripes"]
        used = [sum(path.stat().st_size for path in node.files()) for node in cluster.nodes]
    fullest, emptiest = (pick(used) * len(used) / sum(used) for pick in (max, min))
    moved = f"{report.size(done['planned_bytes'])} of {report.size(sum(used))}"
    return [str(stripes), moved, f"{fullest:.3f}", f"{emptiest:.3f}"], fullest


def run(folder: Path, scale: float) -> bool:
    """With fewer stripes than old nodes, one of those keeps a block of each, whatever is moved."""
    few, _ = join(folder / "few", scale, 0)
    more, fullest = join(folder / "more", scale, MORE_OBJECTS)
    report.table(
        "A tenth node joins",
        ["Stored", "Stripes", "Moved", "Fullest node over the mean", "Emptiest"],
        [["TPC-H", *few], [f"and {MORE_OBJECTS} objects", *more]],
    )
    return fullest <= TARGET

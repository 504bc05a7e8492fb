"""How level the nodes are once a tenth has joined nine that hold TPC-H."""

from pathlib import Path

from harness import report, tpch
from harness.cluster import Cluster

TARGET = 1.1


def run(folder: Path, scale: float) -> bool:
    with Cluster(folder) as cluster:
        tpch.load(cluster[0], tpch.generate(scale))
        cluster.add()
        done = cluster[0].report("rebalance")
        used = [sum(path.stat().st_size for path in node.files()) for node in cluster.nodes]
    fullest, emptiest = (pick(used) * len(used) / sum(used) for pick in (max, min))
    moved = f"{report.size(done['planned_bytes'])} of {report.size(sum(used))}"
    report.table(
        "A tenth node joins",
        ["Moved", "Fullest node over the mean", "Emptiest"],
        [[moved, f"{fullest:.3f}", f"{emptiest:.3f}"]],
    )
    return fullest <= TARGET

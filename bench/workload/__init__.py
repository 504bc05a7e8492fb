"""A slow node, skewed scans and a new node, on nine processes with limited links."""

from pathlib import Path

from workload import joining, skew, slow_node


def run(scratch: Path, scale: float) -> bool:
    met = []
    for part in [slow_node, skew, joining]:
        folder = scratch / part.__name__
        folder.mkdir()
        met.append(part.run(folder, scale))
    return all(met)

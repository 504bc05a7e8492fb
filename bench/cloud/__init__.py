"""External tables on a store with S3's latencies, over a 1 Gbit/s link."""

from pathlib import Path

from cloud import receiving, retrieval
from cloud.lab import Lab


def run(scratch: Path, scale: float) -> bool:
    with Lab(scratch, scale) as lab:
        steps = [retrieval.large_scan, retrieval.tpch_queries, retrieval.hedging]
        met = [step(lab) for step in steps]
        receiving.compare(lab)
    return all(met)

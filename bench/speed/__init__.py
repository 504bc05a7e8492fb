"""facstore against DuckDB, DataFusion and its own baseline; rewrites the figures in docs/."""

from pathlib import Path

from speed import embedded, over_links, sweeps
from speed.findings import Findings
from speed.lab import Lab

SCALES_APART = 10


def run(scratch: Path, scale: float) -> bool:
    findings = Findings()
    with Lab(scratch / "small", scale) as lab:
        over_links.headline(lab, findings)
        over_links.bytes_moved(lab, findings)
        over_links.paper_queries(lab, findings)
        sweeps.run(lab, findings)
        over_links.all_of_tpch(lab, findings, rounds=3)
    with Lab(scratch / "large", scale * SCALES_APART, only_tpch=True) as lab:
        over_links.all_of_tpch(lab, findings, rounds=1)
        over_links.distribution(lab, findings)
    embedded.run(scratch, (scale, scale * SCALES_APART), findings)
    findings.publish(into_docs=scale == 1)
    return findings.all_met()

"""What each layout costs on disk, counted from the files, and how many chunks it splits."""

import shutil
from pathlib import Path

from harness import flights, report, tpch
from harness.server import Server


def run(scratch: Path, scale: float) -> bool:
    cases = [
        (f"lineitem SF{scale:g}", tpch.generate(scale) / "lineitem.parquet", 0.005),
        ("2013 flights", flights.write(scratch / "flights.parquet"), 0.02),
    ]
    rows, met = [], True
    for name, path, target in cases:
        for layout in ["auto", "chunks", "fixed"]:
            with Server(scratch / "store") as server:
                server.run("put", path, "--key", "file", "--layout", layout)
                about = server.report("inspect", "file")
                on_disk = sum(file.stat().st_size for file in server.files())
            shutil.rmtree(server.data)
            extra = on_disk / (path.stat().st_size * 9 / 6) - 1
            met &= layout != "auto" or extra <= target
            rows.append(
                [
                    f"{name} ({report.size(path.stat().st_size)})",
                    layout if about["layout"] == layout else f"{layout}, fell back to fixed",
                    f"{extra:.3%}",
                    f"{about['split_chunks']} of {about['chunks']}",
                    f"{about['whole_row_groups']} of {about['row_groups']}",
                ]
            )
    header = ["File", "Layout", "Extra storage", "Chunks split", "Row groups in one block"]
    report.table("Storage with code 6+3", header, rows)
    return met

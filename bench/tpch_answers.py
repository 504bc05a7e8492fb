"""All 22 TPC-H queries through ADBC against DuckDB, then again with three nodes deleted."""

import time
from pathlib import Path

from harness import report, tpch
from harness.server import Server, query


def run(scratch: Path, scale: float) -> bool:
    folder = tpch.generate(scale)
    expected = tpch.answers(folder)
    cells: dict[int, list[str]] = {number: [] for number in expected}
    with Server(scratch / "store") as server:
        tpch.load(server, folder)
        for lost in [(), (0, 4, 8)]:
            server.delete_nodes(*lost)
            server.restart()
            with server.connect() as connection:
                for number, sql in tpch.queries().items():
                    started = time.perf_counter()
                    answer = query(connection, sql)
                    elapsed = time.perf_counter() - started
                    verdict = tpch.difference(answer, expected[number]) or "same"
                    cells[number] += [verdict, f"{elapsed * 1e3:.0f} ms"]
    header = ["Query", "Answer", "Time", "Answer, 3 nodes deleted", "Time"]
    report.table(f"TPC-H SF{scale:g} against DuckDB", header, ([n, *c] for n, c in cells.items()))
    return all(row[0] == row[2] == "same" for row in cells.values())

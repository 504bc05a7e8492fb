"""Bytes moved by the paper's query, `select c from lineitem where c < v`, for every column."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from adbc_driver_flightsql.dbapi import Connection

from harness import report, tpch
from harness.server import Server, last_query, query

SELECTIVITIES = [0.001, 0.003, 0.01, 0.03, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.75, 0.9, 1.0]
TARGET = 1.1


@dataclass(frozen=True)
class Case:
    column: str
    condition: str
    rows: int
    selectivity: float


def cases(path: Path, column: str, selectivities: list[float]) -> Iterator[Case]:
    """For each selectivity, the smallest bound that selects at least so many rows. A column with
    few distinct values cannot do better than its first one."""
    values = pq.read_table(path, columns=[column]).column(0)
    counts = pa.table(pc.value_counts(values).flatten(), ["value", "rows"]).sort_by("value")
    below = pc.cumulative_sum(counts["rows"]).to_numpy()
    for at in sorted({int(below.searchsorted(share * len(values))) for share in selectivities}):
        last = at + 1 == len(counts)
        bound = counts["value"][at if last else at + 1].as_py()
        literal = "'" + str(bound).replace("'", "''") + "'"
        condition = f"{column} {'<=' if last else '<'} {literal}"
        yield Case(column, condition, int(below[at]), below[at] / len(values))


def measure(connection: Connection, table: str, mode: str, case: Case) -> int:
    """Bytes moved between nodes."""
    query(connection, f"set facstore.pushdown = '{mode}'")
    answer = query(connection, f"select {case.column} from {table} where {case.condition}")
    if answer.num_rows != case.rows:
        raise AssertionError(f"{case}: {answer.num_rows} rows with pushdown {mode}")
    return int(last_query(connection)["bytes_moved"])


def worst_ratio(connection: Connection, table: str, swept: list[Case]) -> tuple[float, Case]:
    """The most bytes that `auto` moves for each byte of the better forced mode."""

    def ratio(case: Case) -> float:
        auto, *forced = (measure(connection, table, m, case) for m in ("auto", "always", "never"))
        return auto / min(forced)

    return max(((ratio(case), case) for case in swept), key=lambda pair: pair[0])


def run(scratch: Path, scale: float) -> bool:
    path = tpch.generate(scale) / "lineitem.parquet"
    rows, worst = [], 0.0
    with Server(scratch / "store") as server, server.connect() as connection:
        server.run("put", path, "--table", "packed")
        server.run("put", path, "--table", "baseline", "--layout", "fixed")
        for column in pq.read_schema(path).names:
            (case,) = cases(path, column, [0.01])
            base_bytes = measure(connection, "baseline", "never", case)
            auto_bytes = measure(connection, "packed", "auto", case)
            ratio, at = worst_ratio(connection, "packed", list(cases(path, column, SELECTIVITIES)))
            worst = max(worst, ratio)
            rows.append(
                [
                    column,
                    f"{case.selectivity:.1%}",
                    report.size(base_bytes),
                    report.size(auto_bytes),
                    f"{base_bytes / auto_bytes:.1f}x",
                    f"{ratio:.3f} at {at.selectivity:.1%}",
                ]
            )
    header = ["Column", "Selected", "Moved, baseline", "Moved, auto", "Fewer bytes"]
    header.append("Worst of the sweep")
    report.table(f"select c from lineitem where c < v, SF{scale:g}", header, rows)
    return worst <= TARGET

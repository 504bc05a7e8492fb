"""The queries."""

from pathlib import Path

import pushdown

from harness import tpch
from harness.timing import Query

LARGER_COLUMNS = ["l_orderkey", "l_partkey", "l_suppkey", "l_extendedprice", "l_comment"]
TOP_TEN = Query(
    "top-10",
    "select l_orderkey, l_extendedprice, l_shipdate from lineitem "
    "order by l_extendedprice desc, l_orderkey limit 10",
)


def scans(path: Path, column: str, selectivities: list[float]) -> list[tuple[float, Query]]:
    """The paper's `select c from lineitem where c < v`, with the share that each selects."""
    return [
        (
            case.selectivity,
            Query(
                f"{column} {case.selectivity:.1%}",
                f"select {column} from lineitem where {case.condition}",
                is_ordered=False,
            ),
        )
        for case in pushdown.cases(path, column, selectivities)
    ]


def one_percent(path: Path, column: str) -> Query:
    return scans(path, column, [0.01])[0][1]


def all_of_tpch() -> list[Query]:
    return [Query(f"Q{number}", sql) for number, sql in tpch.queries().items()]


def reducing() -> list[Query]:
    return [all_of_tpch()[0], all_of_tpch()[5], TOP_TEN]


def of_the_paper() -> list[Query]:
    """Its four, with the selectivities that it gives. Flights stand in for its taxi rides."""
    pricing = tpch.queries()[1].replace("l_shipdate <=", "l_shipdate >")
    revenue = (
        "select sum(l_extendedprice * l_discount) from lineitem "
        "where l_shipdate >= date '1994-01-01' and l_shipdate < date '1995-01-01' "
        "and l_discount between 0.02 and 0.09 and l_quantity < 25"
    )
    count = "select count(*) from flights where time_hour < '2013-05-19T00:00:00Z'"
    average = (
        "select day, avg(distance) from flights where time_hour < '2013-01-25T12:00:00Z' "
        "group by day order by day"
    )
    names = ["pricing summary, 1.4%", "revenue, 5.4%", "flights counted, 37.5%"]
    names.append("flights averaged, 6.3%")
    return [Query(*pair) for pair in zip(names, [pricing, revenue, count, average], strict=True)]


def with_large_tables() -> list[Query]:
    """Two that hash many rows whatever is done, and two whose join filters leave few."""
    grouping = (
        "select max(total), count(*) from "
        "(select sum(l_extendedprice) as total from lineitem group by l_orderkey)"
    )
    join = (
        "select o_orderpriority, sum(l_quantity) from lineitem join orders "
        "on l_orderkey = o_orderkey group by 1 order by 1"
    )
    large = [Query("lineitem by order", grouping), Query("lineitem with orders", join)]
    return [*large, all_of_tpch()[2], all_of_tpch()[4]]

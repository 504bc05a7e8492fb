"""lineitem on three dimensions: filters, storage, a lost extent and a join, over limited links."""

import statistics
import time
from contextlib import ExitStack
from pathlib import Path

from harness import report, timing, tpch
from harness.cluster import Cluster
from harness.engines import Facstore, Peer, open_duckdb
from harness.network import Network
from harness.server import last_query, query
from harness.timing import Query

MEGABITS, JOIN_MEGABITS, ROUNDS = 1000, [1000, 100], 5
DIMENSIONS = ["l_partkey", "l_suppkey", "l_shipdate"]
REVENUE = "sum(l_extendedprice * (1 - l_discount))"
JOIN = f"select p_brand, {REVENUE} from lineitem join part on l_partkey = p_partkey group by 1"
SHUFFLED, ALONE, SLICED = "shuffled", "the usual plan without copies", "by partition"


def optimize(cluster: Cluster) -> None:
    node, started = cluster[0], time.perf_counter()
    size = node.report("ls", "public/lineitem/")[0]["size_bytes"]
    done = node.report("optimize", "lineitem", "--dimensions", ",".join(DIMENSIONS))
    seconds, coded = time.perf_counter() - started, done["stored_bytes"]
    amounts = [size, coded, done["copy_bytes_after"], coded + done["copy_bytes_after"], 4 * coded]
    peak = report.size(node.memory_bytes("VmHWM"))
    report.table(
        f"Optimizing took {seconds:.0f} s, with a peak of {peak}",
        ["lineitem", "Coded", "Three copies", "Together", "Four coded copies"],
        [[f"{report.size(amount)} ({amount / size:.2f}x)" for amount in amounts]],
    )
    node.run("optimize", "part", "--dimensions", "p_partkey=lineitem.l_partkey")


def bytes_scanned(engine: Facstore, sql: str) -> int:
    query(engine.connection, sql)
    return int(last_query(engine.connection)["bytes_scanned"])


def filters(engines: dict[str, Facstore], oracle: Peer) -> bool:
    rows, is_met = [], True
    for column in DIMENSIONS:
        ranks = (
            f"select quantile_disc({column}, 0.495), quantile_disc({column}, 0.505) from lineitem"
        )
        bounds = oracle.run(ranks, True)[1].content
        assert not isinstance(bounds, int)
        low, high = (f"'{each[0]}'" for each in bounds.columns)
        sql = f"select count(*), {REVENUE} from lineitem"
        sql += f" where {column} >= {low} and {column} < {high}"
        runs = timing.compare(engines, Query(column, sql), oracle, ROUNDS)
        scanned = []
        for engine in engines.values():
            scanned.append(statistics.median(bytes_scanned(engine, sql) for _ in range(ROUNDS)))
        times = [f"{each.p50 * 1e3:.0f} ms" for each in runs.values()]
        rows.append([column, *map(report.size, scanned), f"{scanned[0] / scanned[1]:.0f}x", *times])
        is_met &= scanned[0] >= 20 * scanned[1]
    header = ["1% by", "Scanned before", "After", "Fewer", "Time before", "After"]
    report.table("Filters, caches off", header, rows)
    return is_met


def join(engines: dict[str, Facstore], oracle: Peer, network: Network, megabits: int) -> bool:
    network.limit(megabits)
    runs = timing.compare(
        engines, Query("join", JOIN + " order by 1"), oracle, ROUNDS, network.between_peers
    )
    moved = {name: sorted(each.link_bytes)[ROUNDS // 2] for name, each in runs.items()}
    fewer = {name: 1 - moved[SLICED] / moved[name] for name in runs}
    faster = {name: runs[name].p50 / runs[SLICED].p50 for name in runs}
    report.table(
        f"lineitem joined to part at {megabits} Mbit/s, caches off",
        ["Join", "Between nodes", "By partition moves less", "Time", "By partition is faster"],
        (
            [
                name,
                report.size(moved[name]),
                f"{fewer[name]:.1%}",
                f"{each.p50 * 1e3:.0f} ms",
                f"{faster[name]:.1f}x",
            ]
            for name, each in runs.items()
        ),
    )
    return fewer[SHUFFLED] >= 0.9 and faster[SHUFFLED] >= 3


def read_by(cluster: Cluster, nodes: set[int]) -> int:
    """From files. The kernel does not count sockets here."""
    accounts = (Path(f"/proc/{cluster[at].process.pid}/io").read_text() for at in nodes)
    return sum(int(account.split()[1]) for account in accounts)


def rebuilding(cluster: Cluster) -> bool:
    """By a coordinator of its own, which has read no footer yet."""
    rows, ratios, others = [], [], set(range(len(cluster.nodes)))
    coordinator = cluster.add()
    # The leader looks for damage when a node joins, and would rebuild the extent a second time.
    time.sleep(5)
    for column in DIMENSIONS:
        sql = f"select * from system.extents where dimension = '{column}' and \"partition\" = 7"
        (extent,) = cluster[0].query(sql).to_pylist()
        files = cluster[extent["node"]].files()
        min(
            files, key=lambda path: abs(path.stat().st_size - extent["size_bytes"] * 1.00025)
        ).unlink()
        before, started = read_by(cluster, others), time.perf_counter()
        rebuilt = coordinator.report("repair")["block_bytes"]
        seconds, read = time.perf_counter() - started, read_by(cluster, others) - before
        ratios.append(read / rebuilt)
        rows.append(
            [
                column,
                report.size(rebuilt),
                report.size(read),
                f"{ratios[-1]:.2f}x",
                f"{seconds:.2f} s",
            ]
        )
    report.table("A lost extent", ["Of the copy", "Size", "Read from disks", "Ratio", "Time"], rows)
    return all(0.5 < ratio <= 1.5 for ratio in ratios)


def run(scratch: Path, scale: float) -> bool:
    files = {name: str(tpch.generate(scale) / f"{name}.parquet") for name in ["lineitem", "part"]}
    with ExitStack() as opened:
        network = opened.enter_context(Network())
        cluster = opened.enter_context(
            Cluster(scratch, flags=["--memory-limit", "2GiB"], network=network)
        )
        oracle = opened.enter_context(Peer(open_duckdb, files, True))
        for name, path in files.items():
            cluster[0].run("put", path, "--table", name)
        network.limit(MEGABITS)
        optimize(cluster)

        def connect(**settings: str) -> Facstore:
            return opened.enter_context(
                Facstore(cluster[0], cluster.nodes, cache="off", **settings)
            )

        engines = {ALONE: connect(copies="never"), SLICED: connect()}
        shuffled = connect(copies="never", distribute="always")
        query(
            shuffled.connection, "set datafusion.optimizer.hash_join_single_partition_threshold = 0"
        )
        met = [filters(engines, oracle), rebuilding(cluster)]
        met += [
            join({SHUFFLED: shuffled, **engines}, oracle, network, speed) for speed in JOIN_MEGABITS
        ]
        return all(met)

"""64 clients at once, then 10,000 connections that never close: right answers, level memory."""

import resource
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pyarrow import flight

from harness import report, tpch
from harness.server import Server, add_user, query

CLIENTS, ROUNDS, QUERIES = 64, 5, [1, 3, 6, 12, 14, 19]
CONNECTIONS, STEP = 10_000, 1000
LOGIN = {"username": "bench", "password": "a password"}
# Memory counts as level if the second half of a run adds no more than this to the first.
LEVEL = 1.15


def concurrent(server: Server, folder: Path) -> bool:
    texts, answers = tpch.queries(), tpch.answers(folder)

    def client(offset: int) -> list[tuple[float, bool]]:
        outcomes = []
        with server.connect(**LOGIN) as connection:
            for turn in range(len(QUERIES)):
                number = QUERIES[(offset + turn) % len(QUERIES)]
                started = time.perf_counter()
                answer = query(connection, texts[number])
                seconds = time.perf_counter() - started
                outcomes.append((seconds, tpch.difference(answer, answers[number]) is not None))
        return outcomes

    rows, peaks, wrong = [], [], 0
    for number in range(1, ROUNDS + 1):
        started = time.perf_counter()
        with ThreadPoolExecutor(CLIENTS) as pool:
            outcomes = [outcome for some in pool.map(client, range(CLIENTS)) for outcome in some]
        rate = len(outcomes) / (time.perf_counter() - started)
        centiles = statistics.quantiles((seconds for seconds, _ in outcomes), n=100)
        wrong += sum(is_wrong for _, is_wrong in outcomes)
        peaks.append(server.memory_bytes("VmHWM"))
        times = [f"{centiles[at] * 1e3:.0f} ms" for at in (49, 98)]
        rows.append([number, wrong, f"{rate:.0f}", *times, report.size(peaks[-1])])
    header = ["Round", "Wrong so far", "Queries a second", "p50", "p99", "Peak memory"]
    report.table(f"{CLIENTS} clients, {CLIENTS * len(QUERIES)} TPC-H queries a round", header, rows)
    return wrong == 0 and peaks[-1] <= LEVEL * peaks[ROUNDS // 2]


def abandoned(server: Server) -> bool:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    held, rows, sizes, wrong = [], [], [], 0
    for number in range(1, CONNECTIONS + 1):
        # Without this option, gRPC would share one socket between all of them.
        client = flight.connect(server.url, generic_options=[("grpc.use_local_subchannel_pool", 1)])
        options = flight.FlightCallOptions(
            headers=[client.authenticate_basic_token(*LOGIN.values())]
        )
        held.append((client, options))
        # The new connection, and an old one that the server may have closed in the meantime.
        for client, options in [held[-1], *([held[number // 10]] if number % 100 == 0 else [])]:
            found = client.do_get(flight.Ticket(f"select {number}"), options).read_all()
            wrong += found[0][0].as_py() != number
        if number % STEP == 0:
            sizes.append(server.memory_bytes("VmRSS"))
            handles = len(list(Path(f"/proc/{server.process.pid}/fd").iterdir()))
            rows.append([f"{number:,}", wrong, f"{handles:,}", report.size(sizes[-1])])
    header = ["Connections opened", "Wrong so far", "The server's open files", "Memory"]
    report.table("Connections that log in, run a query and never close", header, rows)
    return wrong == 0 and sizes[-1] <= LEVEL * sizes[len(sizes) // 2 - 1]


def run(scratch: Path, scale: float) -> bool:
    folder = tpch.generate(scale / 10)
    with Server(scratch / "store") as server:
        tpch.load(server, folder)
        add_user(server.data, LOGIN["username"], "reader", LOGIN["password"])
        is_sound = concurrent(server, folder)
        server.restart()
        return abandoned(server) and is_sound

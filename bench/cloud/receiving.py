"""What io_uring would save: the CPU to receive a GB over the same link, with it and with epoll."""

import socket
import statistics
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from cloud.lab import Lab
from harness import report

RUNS = 5
WAYS = ["epoll", "io_uring"]


def _send(connection: socket.socket) -> None:
    data = bytes(1 << 20)
    with connection, suppress(OSError):
        while True:
            connection.sendall(data)


def _accept(listener: socket.socket) -> None:
    with suppress(OSError):
        while True:
            threading.Thread(target=_send, args=(listener.accept()[0],), daemon=True).start()


def compare(lab: Lab) -> None:
    program, source = lab.folder / "receive", Path(__file__).with_name("receive.c")
    subprocess.run(["cc", "-O2", "-Wall", "-o", program, source, "-luring"], check=True)
    seconds: dict[str, list[float]] = {way: [] for way in WAYS}
    with lab.network.on_host(0)(lambda: socket.create_server((lab.host, 0))) as listener:
        threading.Thread(target=_accept, args=(listener,), daemon=True).start()
        place = [lab.host, str(listener.getsockname()[1]), str(int(5e8 * lab.scale))]
        for way in WAYS * RUNS:
            done = subprocess.run([program, way, *place], capture_output=True, text=True)
            if done.returncode != 0:
                print(f"\nio_uring is not compared: {done.stderr}")
                return
            seconds[way].append(float(done.stdout))
    report.table(
        f"Receiving on eight sockets in one thread, median of {RUNS}",
        ["", "CPU per GB", "Range"],
        (
            [way, f"{statistics.median(each):.2f} s", f"{min(each):.2f} to {max(each):.2f} s"]
            for way, each in seconds.items()
        ),
    )

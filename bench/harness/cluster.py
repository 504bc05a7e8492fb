"""A real etcd, and facstore nodes in processes of their own."""

import random
import re
import socket
import subprocess
import time
import urllib.request
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from harness.network import Network
from harness.server import Server

SECRET = "a secret that only the test's nodes know"
_handed_out: set[int] = set()


def free_port() -> int:
    """Below the ports that the kernel gives to outgoing connections, so it stays free."""
    while True:
        port = random.SystemRandom().randrange(10_000, 30_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _handed_out:
            _handed_out.add(port)
            return port


class Etcd:
    def __init__(
        self,
        folder: Path,
        members: int = 1,
        host: str = "127.0.0.1",
        scheme: str = "http",
        flags: Sequence[object] = (),
    ) -> None:
        self.folder = folder
        self.flags = [str(flag) for flag in flags]
        self.urls = [f"{scheme}://{host}:{free_port()}" for _ in range(members)]
        self.peer_urls = [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        self.metrics_urls = [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self.start(*range(members))

    def start(self, *members: int) -> None:
        everyone = ",".join(f"m{at}={url}" for at, url in enumerate(self.peer_urls))
        for at in members:
            command = ["etcd", "--name", f"m{at}", "--data-dir", str(self.folder / f"etcd{at}")]
            command += ["--listen-client-urls", self.urls[at]]
            command += ["--advertise-client-urls", self.urls[at]]
            command += ["--listen-peer-urls", self.peer_urls[at]]
            command += ["--initial-advertise-peer-urls", self.peer_urls[at]]
            command += ["--listen-metrics-urls", self.metrics_urls[at]]
            with (self.folder / f"etcd{at}.log").open("a") as log:
                command += ["--initial-cluster", everyone, *self.flags]
                self.processes[at] = subprocess.Popen(command, stderr=log)
        for _ in range(600):
            try:
                if all("true" in self._page(at, "health") for at in members):
                    return
            except OSError:
                time.sleep(0.05)
        self.kill(*members)
        raise RuntimeError("etcd did not start")

    def _page(self, member: int, name: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{self.metrics_urls[member]}/{name}", timeout=10) as page:
            return str(page.read().decode())

    def requests(self) -> int:
        """How many reads and writes the first member has served."""
        pattern = r'grpc_server_started_total\{.*"etcdserverpb\.KV".*\} (\S+)'
        return sum(int(float(count)) for count in re.findall(pattern, self._page(0, "metrics")))

    def control(self, *arguments: object) -> str:
        command = ["etcdctl", "--endpoints", ",".join(self.urls), *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True).stdout.decode("latin-1")

    def kill(self, *members: int) -> None:
        for at in members:
            self.processes[at].kill()
            self.processes[at].wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill(*self.processes)


class Cluster:
    """Nodes join one by one, so a node's position is its id."""

    def __init__(
        self,
        folder: Path,
        size: int = 9,
        flags: Sequence[object] = (),
        *,
        zones: str = "",
        etcd: Etcd | None = None,
        network: Network | None = None,
    ) -> None:
        self.folder, self.flags, self.network = folder, flags, network
        self.nodes: list[Server] = []
        with ExitStack() as self._cleanup:
            host = network.GATEWAY if network else "127.0.0.1"
            self.etcd = etcd or self._cleanup.enter_context(Etcd(folder, host=host))
            for at in range(size):
                self.add(*(["--zone", zones[at]] if zones else []))
            self._cleanup = self._cleanup.pop_all()

    def add(self, *flags: object, secret: str = SECRET) -> Server:
        at = len(self.nodes)
        prefix: list[str] = []
        listen = ["--peer-listen", f"127.0.0.1:{free_port()}"]
        if self.network:
            prefix, client_host, peer_host = self.network.add_host(at)
            listen = ["--peer-listen", f"{peer_host}:7000", "--listen", f"{client_host}:50051"]
            listen.append("--allow-anonymous")
        node = Server(
            self.folder / f"node{at}",
            *["--etcd", ",".join(self.etcd.urls), *listen, *self.flags, *flags],
            # Blocks stay where they were put, unless a flag says otherwise.
            env={"FACSTORE_CLUSTER_SECRET": secret, "FACSTORE_REBALANCE_INTERVAL": "0s"},
            prefix=prefix,
        )
        self.nodes.append(self._cleanup.enter_context(node))
        return node

    def __getitem__(self, at: int) -> Server:
        return self.nodes[at]

    def files(self) -> list[Path]:
        return [path for node in self.nodes for path in node.files()]

    def data_nodes(self, key: str, but: int = 0) -> list[int]:
        """The nodes with data blocks of an object's first stripe, whose loss costs most."""
        blocks: list[dict[str, Any]] = self[but].report("inspect", key)["stripes"][0]
        return [block["node"] for block in blocks if not block["parity"] and block["node"] != but]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

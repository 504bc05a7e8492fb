"""A network namespace for each node, with one link to its peers and one to etcd and clients."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

LINKS = {"outer": "10.70.0", "peer": "10.71.0"}


def _run(command: str) -> None:
    subprocess.run(command.split(), check=True, capture_output=True)


def _ip(command: str) -> None:
    _run(f"ip {command}")


class Network:
    GATEWAY = "10.70.0.254"

    def __init__(self) -> None:
        if os.environ.get("ISOLATED") != "yes":
            raise RuntimeError("run this under scripts/isolated, away from the machine's network")
        self.hosts: list[int] = []
        # Without an address of its own, a bridge takes a new one as hosts join, and earlier hosts
        # lose the gateway until they notice.
        for number, bridge in enumerate(LINKS):
            _ip(f"link add {bridge} up address 02:00:00:00:00:0{number + 1} type bridge")
        _ip(f"address add {self.GATEWAY}/24 dev outer")

    def add_host(self, at: int) -> tuple[list[str], str, str]:
        """The prefix that runs a command on the host, and its addresses for clients and peers."""
        _ip(f"netns add host{at}")
        self.hosts.append(at)
        _ip(f"-n host{at} link set lo up")
        for bridge, subnet in LINKS.items():
            _ip(f"link add {bridge}{at} up master {bridge} type veth peer {bridge} netns host{at}")
            _ip(f"-n host{at} address add {subnet}.{at + 1}/24 dev {bridge}")
            _ip(f"-n host{at} link set {bridge} up")
        return ["ip", "netns", "exec", f"host{at}"], self.address(at), self.address(at, "peer")

    def address(self, at: int, link: str = "outer") -> str:
        return f"{LINKS[link]}.{at + 1}"

    def on_host(self, at: int) -> Callable[[Callable[[], Any]], Any]:
        """Runs a function on the host's network. The sockets that it makes stay there."""

        def enter_and_run(work: Callable[[], Any]) -> Any:
            with open(f"/run/netns/host{at}") as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                    raise OSError(ctypes.get_errno(), "cannot enter the host's network")
            return work()

        def run(work: Callable[[], Any]) -> Any:
            with ThreadPoolExecutor(1) as thread:
                return thread.submit(enter_and_run, work).result()

        return run

    def plug(self, at: int, link: str, connected: bool) -> None:
        """An unplugged link drops packets silently, as a partition does."""
        _ip(f"link set {link}{at} {f'master {link}' if connected else 'nomaster'}")

    def limit(self, megabits: int, hosts: Iterable[int] | None = None) -> None:
        """Each way on every link of these hosts, or all. The bucket holds a millisecond's worth."""
        burst = max(megabits * 125, 1 << 17)
        rule = f"root tbf rate {megabits}mbit burst {burst} latency 50ms"
        for at in self.hosts if hosts is None else hosts:
            for link in LINKS:
                _run(f"tc qdisc replace dev {link}{at} {rule}")
                _run(f"tc -n host{at} qdisc replace dev {link} {rule}")

    def between_peers(self, unit: str = "bytes") -> int:
        """All that hosts have sent to each other, by the kernel's counters."""
        return self._sent("peer", unit, self.hosts)

    def sent_by(self, at: int) -> int:
        """The bytes that one host has sent to its peers."""
        return self._sent("peer", "bytes", [at])

    def on_all_links(self) -> int:
        """The bytes that hosts have sent to each other, to etcd and to clients."""
        return sum(self._sent(link, "bytes", self.hosts) for link in LINKS)

    def _sent(self, link: str, unit: str, hosts: list[int]) -> int:
        # What a host sends, the bridge's end of its link receives.
        ends = {f"{link}{at}:" for at in hosts}
        lines = (line.split() for line in Path("/proc/self/net/dev").read_text().splitlines())
        return sum(
            int(line[["bytes", "packets"].index(unit) + 1]) for line in lines if line[0] in ends
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in [*LINKS, *(f"{bridge}{at}" for at in self.hosts for bridge in LINKS)]:
            _ip(f"link delete {name}")
        for at in self.hosts:
            _ip(f"netns delete host{at}")

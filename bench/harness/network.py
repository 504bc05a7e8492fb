"""A network namespace for each node, with one link to its peers and one to etcd and clients."""

import json
import os
import subprocess
from typing import Self

LINKS = {"outer": "10.70.0", "peer": "10.71.0"}


def _ip(command: str) -> str:
    return subprocess.run(["ip", *command.split()], check=True, capture_output=True).stdout.decode()


class Network:
    GATEWAY = "10.70.0.254"

    def __init__(self) -> None:
        if os.environ.get("ISOLATED") != "yes":
            raise RuntimeError("run this under scripts/isolated, away from the machine's network")
        self.hosts: list[int] = []
        for bridge in LINKS:
            _ip(f"link add {bridge} up type bridge")
        _ip(f"address add {self.GATEWAY}/24 dev outer")

    def add_host(self, at: int) -> tuple[list[str], str, str]:
        """The prefix that runs a command on the host, and its addresses for clients and peers."""
        _ip(f"netns add host{at}")
        self.hosts.append(at)
        for bridge, subnet in LINKS.items():
            _ip(f"link add {bridge}{at} up master {bridge} type veth peer {bridge} netns host{at}")
            _ip(f"-n host{at} address add {subnet}.{at + 1}/24 dev {bridge}")
            _ip(f"-n host{at} link set {bridge} up")
        outer, peer = (f"{subnet}.{at + 1}" for subnet in LINKS.values())
        return ["ip", "netns", "exec", f"host{at}"], outer, peer

    def plug(self, at: int, link: str, connected: bool) -> None:
        """An unplugged link drops packets silently, as a partition does."""
        _ip(f"link set {link}{at} {f'master {link}' if connected else 'nomaster'}")

    def between_peers(self, unit: str = "bytes") -> int:
        """All that hosts have sent to each other, by the kernel's counters."""
        links = json.loads(_ip("-json -statistics link show master peer"))
        return sum(link["stats64"]["rx"][unit] for link in links)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in [*LINKS, *(f"{bridge}{at}" for at in self.hosts for bridge in LINKS)]:
            _ip(f"link delete {name}")
        for at in self.hosts:
            _ip(f"netns delete host{at}")

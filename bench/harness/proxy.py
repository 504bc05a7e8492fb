"""An HTTP proxy before one S3 server, which delays, refuses or cuts requests as it is told."""

import http.client
import socket
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from harness.cluster import free_port

PIECE_BYTES = 256 << 10
OWN_HEADERS = {"connection", "content-length", "date", "server", "transfer-encoding"}


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    header_names: Sequence[str]
    range_bytes: int
    # The proxy's own address that it came to, and the client's port, which stands for a connection.
    address: str
    port: int
    # Including itself.
    in_flight: int


@dataclass(frozen=True)
class Fate:
    first_byte_seconds: float = 0
    seconds_per_byte: float = 0
    # Given in place of the server's reply.
    status: int | None = None
    # The connection ends after this share of the body, or before the head if it is negative.
    cut_at: float | None = None


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "_Listener"

    def setup(self) -> None:
        super().setup()
        self.upstream = http.client.HTTPConnection(self.server.proxy.upstream, timeout=60)

    def handle(self) -> None:
        try:
            super().handle()
        except OSError:
            pass  # The client has dropped a request that it no longer wants.
        finally:
            self.upstream.close()

    def log_message(self, format: str, *arguments: Any) -> None:
        pass

    def relay(self) -> None:
        arrived, proxy = time.monotonic(), self.server.proxy
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        first, _, last = self.headers.get("range", "").removeprefix("bytes=").partition("-")
        size = int(last) - int(first) + 1 if first and last else 0
        with proxy.lock:
            proxy.in_flight += 1
            place = (self.connection.getsockname()[0], self.client_address[1])
            request = Request(
                self.command, self.path, self.headers.keys(), size, *place, proxy.in_flight
            )
            proxy.requests.append(request)
            fate = proxy.decide(request)
        try:
            self.answer(body, fate, arrived + fate.first_byte_seconds)
        finally:
            with proxy.lock:
                proxy.in_flight -= 1

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def answer(self, body: bytes, fate: Fate, due: float) -> None:
        if fate.status:
            self.send_response_only(fate.status)
            self.send_header("content-length", "0")
            self.end_headers()
            return
        reply = self.forward(body)
        whole = reply.read() if reply.length is None else None
        size = len(whole) if whole is not None else int(reply.headers.get("content-length", 0))
        time.sleep(max(due - time.monotonic(), 0))
        self.close_connection = fate.cut_at is not None
        if fate.cut_at is not None and fate.cut_at < 0:
            return
        self.send_response_only(reply.status)
        for name, value in reply.getheaders():
            if name.lower() not in OWN_HEADERS:
                self.send_header(name, value)
        self.send_header("content-length", str(size))
        self.end_headers()
        left = int(size * (1 if fate.cut_at is None else fate.cut_at))
        due = time.monotonic()
        while left and (piece := whole[:left] if whole else reply.read(min(left, PIECE_BYTES))):
            # Time that a full link has cost is not made up for later.
            step = len(piece) * fate.seconds_per_byte
            due = max(due + step, time.monotonic())
            time.sleep(max(due - time.monotonic(), 0))
            self.wfile.write(piece)
            left -= len(piece)
        reply.close()

    def forward(self, body: bytes) -> http.client.HTTPResponse:
        try:
            self.upstream.request(self.command, self.path, body or None, dict(self.headers))
            return self.upstream.getresponse()
        except ConnectionError:
            # The server has closed an idle connection.
            self.upstream.close()
            self.upstream.request(self.command, self.path, body or None, dict(self.headers))
            return self.upstream.getresponse()


class _Listener(ThreadingHTTPServer):
    request_queue_size = socket.SOMAXCONN
    proxy: "Proxy"


class Proxy:
    """Listens at one port on each of `hosts`. `decide` may be changed at any time."""

    def __init__(
        self,
        upstream: str,
        hosts: Sequence[str] = ("127.0.0.1",),
        on_host: Callable[[Callable[[], Any]], Any] = lambda work: work(),
    ) -> None:
        self.upstream, self.port = upstream.removeprefix("http://"), free_port()
        self.url = f"http://{hosts[0]}:{self.port}"
        self.decide: Callable[[Request], Fate] = lambda _: Fate()
        self.requests: list[Request] = []
        self.lock, self.in_flight = threading.Lock(), 0
        self.listeners = on_host(lambda: [_Listener((at, self.port), _Handler) for at in hosts])
        for listener in self.listeners:
            listener.proxy = self
            threading.Thread(target=listener.serve_forever, args=(0.05,), daemon=True).start()

    def take(self) -> list[Request]:
        """The requests since the last call."""
        with self.lock:
            taken, self.requests = self.requests, []
        return taken

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for listener in self.listeners:
            listener.shutdown()
            listener.server_close()

"""nginx on a host of the test network, serving files to the peers."""

import subprocess
import time
import urllib.request
from pathlib import Path
from typing import Self

from harness.network import Network

# It stays root, the only user in its namespace. Without a master process it tries no other.
CONFIGURATION = """
daemon off; master_process off; user root; pid nginx.pid; events {{}}
http {{
    access_log off; sendfile on; tcp_nodelay on; keepalive_requests 1000000;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server {{ listen {address}:80; location /files/ {{ root .; }} }}
}}
"""


class WebServer:
    def __init__(self, folder: Path, network: Network) -> None:
        self.files = folder / "files"
        self.files.mkdir(parents=True)
        prefix, self.address, _ = network.add_host(len(network.hosts))
        (folder / "nginx.conf").write_text(CONFIGURATION.format(address=self.address))
        command = ["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
        self.process = subprocess.Popen([*prefix, *command])
        probe = self.publish(folder / "nginx.conf")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(200):
            try:
                direct.open(probe, timeout=5).close()
                return
            except OSError:
                time.sleep(0.05)
        self.__exit__()
        raise RuntimeError("nginx did not start")

    def publish(self, path: Path) -> str:
        name = f"{len(list(self.files.iterdir()))}{path.suffix}"
        (self.files / name).symlink_to(path.resolve())
        return f"http://{self.address}/files/{name}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

"""S3 from both sides: a client, facstore's gateway, moto, and the file that names stores."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Self

import boto3

from harness.cluster import free_port
from harness.server import Server, environment

ACCESS_KEY, SECRET_KEY = "test-key", "test-secret"
KEY_FLAGS = ["--s3-access-key", ACCESS_KEY, "--s3-secret-key", SECRET_KEY]


def client(url: str, keys: tuple[str, str] = (ACCESS_KEY, SECRET_KEY), **options: Any) -> Any:
    """boto3 with its default settings."""
    return boto3.Session(*keys, region_name="us-east-1").client("s3", endpoint_url=url, **options)


def gateway_flags() -> list[str]:
    return ["--s3-listen", f"127.0.0.1:{free_port()}", *KEY_FLAGS]


def gateway(data: Path, *flags: object) -> Server:
    return Server(data, *gateway_flags(), *flags)


def stores_file(path: Path, url: str, endpoint: str, **settings: object) -> Path:
    """Always with credentials, or the server would ask the machine's metadata service for some."""
    keys = {"access_key_id": ACCESS_KEY, "secret_access_key": SECRET_KEY, "region": "us-east-1"}
    settings = {"url": url, "endpoint": endpoint, **keys, **settings}
    path.write_text("[lake]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))
    return path


class Moto:
    """An S3 server that we did not write, on loopback."""

    def __init__(self) -> None:
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        quiet = subprocess.DEVNULL
        self.process = subprocess.Popen(command, stdout=quiet, stderr=quiet, env=environment())
        for _ in range(1200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return
            time.sleep(0.05)
        self.__exit__()
        raise RuntimeError("moto did not start")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

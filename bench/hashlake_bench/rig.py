"""The test bed: a throwaway S3 server, behind a proxy that delays and counts every request."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlsplit

from hashlake_bench import cache
from hashlake_bench.binaries import binary
from hashlake_bench.bucket import Bucket
from hashlake_bench.errors import BenchError
from hashlake_bench.place import Place

DELAY_MS = 25
MEGABYTES_A_SECOND = 80
_S3_LIKE = {"latency_ms": DELAY_MS, "bytes_per_second": MEGABYTES_A_SECOND * 1_000_000, "seed": 1}


@dataclass(frozen=True)
class Traffic:
    """Traffic as the proxy counted it, independently of the system under test."""

    round_trips: int
    requests: int
    puts: int
    bytes_read: int
    bytes_written: int
    faults: int


class Rig:
    def __init__(self, bed: dict[str, Any]) -> None:
        self._proxy, self._server = bed["endpoint"], bed["direct_endpoint"]
        self._control_address = urlsplit(bed["control"]).netloc
        _confine_to(bed)
        self.bucket = Bucket(bed["bucket"], self._server)
        self._control("PUT", "/settings", _S3_LIKE)

    @staticmethod
    @contextmanager
    def started() -> "Iterator[Rig]":
        command = [str(binary("minio-testbed")), "--json"]
        cache.progress("starting the test bed")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as bed:
            try:
                line = bed.stdout.readline() if bed.stdout else ""
                if not line:
                    raise BenchError("the test bed did not start; its own message is above")
                yield Rig(json.loads(line))
            finally:
                bed.terminate()

    def place(self, prefix: str) -> Place:
        return Place(self.bucket.name, prefix, self._proxy, self._server)

    def take_traffic(self) -> Traffic:
        """What passed the proxy since the last call."""
        counts = self._control("POST", "/reset")
        names = "round_trips", "requests", "puts", "bytes_down", "bytes_up", "faults"
        return Traffic(*(counts[name] for name in names))

    @contextmanager
    def stalling(self, *, share: float, seconds: int) -> Iterator[None]:
        stall = {"kind": "stall", "rate": share, "ms": seconds * 1000}
        self._control("PUT", "/settings", {**_S3_LIKE, "faults": [stall]})
        try:
            yield
        finally:
            self._control("PUT", "/settings", _S3_LIKE)

    def publish(self, key: str, data: bytes) -> str:
        """Stores an object, and returns a signed URL that reads it through the proxy."""
        self.bucket.put(key, data)
        return Bucket(self.bucket.name, self._proxy).signed_url(key)

    def _control(self, method: str, path: str, body: object = None) -> Any:
        connection = HTTPConnection(self._control_address)
        try:
            connection.request(method, path, None if body is None else json.dumps(body))
            response = connection.getresponse()
            reply = json.load(response)
        finally:
            connection.close()
        if response.status != HTTPStatus.OK:
            raise BenchError(f"the test bed refused {method} {path}: {reply}")
        return reply


def _confine_to(bed: dict[str, Any]) -> None:
    """Gives this process and its children only the test bed's credentials, and no disk cache."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name == "HASHLAKE_CACHE_DIR":
            del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL=bed["endpoint"],
        AWS_REGION=bed["region"],
        AWS_ACCESS_KEY_ID=bed["access_key_id"],
        AWS_SECRET_ACCESS_KEY=bed["secret_access_key"],
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
    )
    for name in "NO_PROXY", "no_proxy":
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1"]))

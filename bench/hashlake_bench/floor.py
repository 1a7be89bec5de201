"""Times four round trips of bare reads: a lower bound on a cold query's latency here."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from hashlake_bench.errors import BenchError
from hashlake_bench.rig import Rig

TRIPS = ((1, 4_000), (2, 300_000), (14, 107_000), (12, 42_000))
"""The requests in each trip and the bytes in each request: 29 and 2.6 MB in all."""
_RUNS = 9


def four_trips(rig: Rig) -> float:
    """The median in milliseconds, with new connections for each run."""
    size = max(requests * length for requests, length in TRIPS)
    url = rig.publish("floor", np.random.default_rng(0).bytes(size))
    return statistics.median(_time_trips(url) for _ in range(_RUNS))


def _time_trips(url: str) -> float:
    parts = urlsplit(url)
    connections = [HTTPConnection(parts.netloc) for _ in range(max(TRIPS)[0])]

    def read(slot: int, length: int) -> None:
        span = f"bytes={slot * length}-{(slot + 1) * length - 1}"
        connections[slot].request("GET", f"{parts.path}?{parts.query}", headers={"Range": span})
        response = connections[slot].getresponse()
        if response.status != HTTPStatus.PARTIAL_CONTENT or len(response.read()) != length:
            raise BenchError(f"the test bed answered a ranged read with {response.status}")

    with ThreadPoolExecutor(len(connections)) as pool:
        start = time.perf_counter()
        for requests, length in TRIPS:
            list(pool.map(read, range(requests), [length] * requests))
        elapsed = time.perf_counter() - start
    for connection in connections:
        connection.close()
    return elapsed * 1e3

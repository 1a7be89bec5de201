"""A real S3 server behind a proxy that counts requests, and the rows that tests put in it."""

import json
import os
import subprocess
import sys
import urllib.request
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug"
LANGUAGES = np.array(["en", "fr", "de", "O'Neil"])


class Bed:
    def __init__(self) -> None:
        command = [str(PROGRAMS / "minio-testbed"), "--json"]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE)
        assert self._process.stdout
        self.about: dict[str, Any] = json.loads(self._process.stdout.readline())

    def set(self, **settings: Any) -> None:
        self._ask("PUT", "/settings", settings)

    def counts(self) -> dict[str, int]:
        """What has been asked since the last time."""
        return dict(self._ask("POST", "/reset"))

    def stop(self) -> None:
        self._process.terminate()
        self._process.communicate()

    def _ask(self, method: str, path: str, body: object = None) -> Any:
        url, data = self.about["control"] + path, json.dumps(body).encode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(urllib.request.Request(url, data, method=method)) as reply:
            return json.loads(reply.read() or "null")


def vectors(count: int, dim: int = 16, seed: int = 0) -> Any:
    """Loose clusters, the same ones for every seed."""
    centres = np.random.default_rng(0).normal(size=(40, dim))
    rng = np.random.default_rng(seed + 1)
    rows = centres[rng.integers(40, size=count)] + 0.7 * rng.normal(size=(count, dim))
    return rows.astype(np.float32)


def columns(count: int, dim: int = 16) -> dict[str, Any]:
    ids = np.arange(count)
    return {"id": ids, "vector": vectors(count, dim), "lang": LANGUAGES[ids % 4], "n": ids % 100}


def nearest(rows: Any, queries: Any, k: int = 10) -> list[list[int]]:
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return list(np.argsort(-queries.astype(np.float64) @ unit.T)[:, :k].tolist())


def python(code: str, *arguments: object) -> str:
    """Runs a program in a new interpreter, and returns what it printed."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()

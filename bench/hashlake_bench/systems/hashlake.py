"""hashlake, through its command and through the driver that times warm queries."""

import hashlib
import json
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow.parquet as pq

from hashlake_bench import cache
from hashlake_bench.binaries import binary, output
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import Hits, Vectors
from hashlake_bench.results import OURS
from hashlake_bench.systems.system import Crowd, Layout, Question, System, Timing, Warm, Writes

T = TypeVar("T")

_STARTS = 31


@dataclass(frozen=True)
class CheckedWarm(Warm):
    """Warm query rates, with the requests and the hits of the same run, to check them."""

    requests: int
    hits: Hits


class Hashlake(System):
    name = OURS

    def describe(self) -> str:
        return output([str(binary("hashlake")), "--version"]).stdout.strip() + ", no flags"

    def fingerprint(self) -> str:
        return hashlib.sha256(binary("hashlake").read_bytes()).hexdigest()

    def ingest(self, layout: Layout) -> float:
        flags = _flags(keywords=layout.keywords, cells=layout.cells, cluster_by=layout.cluster_by)
        if layout.cells:
            flags.append("--index=ivf")
        return self._run("ingest", [str(self.data.parquet), *flags])[0]

    def answers(self, question: Question, count: int) -> Hits:
        return self._query(question, self.data.queries[:count], timed=False)[0]

    def cold(self, question: Question, row: int) -> Timing:
        hits, timing = self._query(question, self.data.queries[row : row + 1], timed=True)
        if not hits[0]:
            raise BenchError(f"no hits for query {row}, {question}")
        return timing

    def warm(self, threads: int) -> CheckedWarm:
        line = self._drive("warm", str(self.data.folder / "queries.npy"), "--threads", str(threads))
        return CheckedWarm(line["batch_qps"], line["single_qps"], line["requests"], line["ids"])

    def write(self, crowd: Crowd) -> Writes:
        """Runs `hashlake ingest` once for each commit."""
        with tempfile.TemporaryDirectory() as scratch:
            files = [f"{scratch}/{n}.parquet" for n in range(1 + crowd.writers * crowd.commits)]
            for number, file in enumerate(files):
                pq.write_table(crowd.batch(self.data, number), file)
            self._run("ingest", files[:1], timed=False)
            seconds, each = _together(
                crowd, lambda writer: [self._commit(files[n]) for n in crowd.numbers(writer)]
            )
        outcomes = [outcome for writer in each for outcome in writer]
        landed = [outcome for outcome in outcomes if outcome is not None]
        return Writes(seconds, landed, len(outcomes) - len(landed), self._rows() - crowd.rows)

    def write_long_lived(self, crowd: Crowd) -> Writes:
        """Runs one process for each writer. The driver makes up its rows, one for each commit."""
        self._drive("write", "--commits", "1", timed=False)
        before = self._rows()
        seconds, lines = _together(
            crowd, lambda _: self._drive("write", "--commits", str(crowd.commits))
        )
        landed = [ms for line in lines for ms in line["latencies_ms"]]
        return Writes(
            seconds, landed, sum(line["refused"] for line in lines), self._rows() - before
        )

    @staticmethod
    def start_up() -> float:
        """The median milliseconds of a command that does nothing."""
        command = [str(binary("hashlake")), "--version"]
        return statistics.median(_timed(command, None)[0] for _ in range(_STARTS)) * 1e3

    def _query(self, question: Question, vectors: Vectors, *, timed: bool) -> tuple[Hits, Timing]:
        flags = _flags(nprobe=question.probes, where=question.where, keywords=question.keywords)
        flags += ["--exact"] * question.exact + ["--format=jsonl", "--stats"]
        with tempfile.TemporaryDirectory() as scratch:
            if question.by_vector:
                np.save(file := Path(scratch) / "queries.npy", vectors)
                flags.append(f"--vectors={file}")
            seconds, stdout, stderr = self._run("query", flags, timed=timed)

        hits: list[list[int]] = [[] for _ in vectors]
        for hit in map(json.loads, stdout.splitlines()):
            if missing := set(self.data.column_names) - set(hit):
                raise BenchError(f"a hit lacks the columns {sorted(missing)}")
            hits[hit["_query"]].append(hit["id"])
        return hits, Timing(json.loads(stderr.splitlines()[-1])["elapsed_ms"], seconds * 1e3)

    def _commit(self, file: str) -> float | None:
        """The milliseconds of one `ingest`, or None if it was refused."""
        try:
            return self._run("ingest", [file])[0] * 1e3
        except BenchError as error:
            cache.progress(str(error))
            return None

    def _rows(self) -> int:
        return int(json.loads(self._run("info", ["--format=jsonl"], timed=False)[1])["rows"])

    def _drive(self, verb: str, *rest: str, timed: bool = True) -> Any:
        command = [str(binary("hashlake-bench")), verb, self.place.url, *rest]
        return json.loads(output(command, self.place.environment(timed=timed)).stdout)

    def _run(self, verb: str, rest: list[str], *, timed: bool = True) -> tuple[float, str, str]:
        command = [str(binary("hashlake")), verb, self.place.url, *rest]
        return _timed(command, self.place.environment(timed=timed))


def _flags(**options: object) -> list[str]:
    given = {name: value for name, value in options.items() if value is not None}
    return [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]


def _together(crowd: Crowd, work: Callable[[int], T]) -> tuple[float, list[T]]:
    """The seconds until every writer has done its work, and what each returned."""
    with ThreadPoolExecutor(crowd.writers) as pool:
        start = time.perf_counter()
        results = list(pool.map(work, range(crowd.writers)))
        return time.perf_counter() - start, results


def _timed(command: list[str], env: dict[str, str] | None) -> tuple[float, str, str]:
    """The seconds that a command took, its standard output and its standard error."""
    start = time.perf_counter()
    done = output(command, env)
    return time.perf_counter() - start, done.stdout, done.stderr

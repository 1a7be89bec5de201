"""hashlake, through its command and through the driver that times warm queries."""

import json
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from hashlake_bench.binaries import binary, output
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import Hits, Vectors
from hashlake_bench.results import OURS
from hashlake_bench.systems.system import Layout, Question, System, Timing, Warm

_STARTS = 31


class Hashlake(System):
    name = OURS

    def describe(self) -> str:
        return output([str(binary("hashlake")), "--version"]).stdout.strip() + ", no flags"

    def ingest(self, layout: Layout) -> float:
        flags = [f"--keywords={layout.keywords}"] if layout.keywords else []
        return self._run("ingest", [str(self.data.parquet), *flags])[0]

    def answers(self, question: Question, count: int) -> Hits:
        return self._query(question, self.data.queries[:count], timed=False)[0]

    def cold(self, question: Question, row: int) -> Timing:
        hits, timing = self._query(question, self.data.queries[row : row + 1], timed=True)
        if not hits[0]:
            raise BenchError(f"no hits for query {row}, {question}")
        return timing

    def warm(self, threads: int) -> Warm:
        queries = str(self.data.folder / "queries.npy")
        command = [str(binary("hashlake-bench")), "warm", self.place.url, queries]
        done = output([*command, "--threads", str(threads)], self.place.environment())
        line = json.loads(done.stdout)
        return Warm(line["batch_qps"], line["single_qps"], line["requests"], line["ids"])

    @staticmethod
    def start_up() -> float:
        """The median milliseconds of a command that does nothing."""
        command = [str(binary("hashlake")), "--version"]
        return statistics.median(_timed(command, None)[0] for _ in range(_STARTS)) * 1e3

    def _query(self, question: Question, vectors: Vectors, *, timed: bool) -> tuple[Hits, Timing]:
        options = {
            "nprobe": question.probes,
            "where": question.where,
            "keywords": question.keywords,
        }
        flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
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

    def _run(self, verb: str, rest: list[str], *, timed: bool = True) -> tuple[float, str, str]:
        command = [str(binary("hashlake")), verb, self.place.url, *rest]
        return _timed(command, self.place.environment(timed=timed))


def _timed(command: list[str], env: dict[str, str] | None) -> tuple[float, str, str]:
    """The seconds that a command took, its standard output and its standard error."""
    start = time.perf_counter()
    done = output(command, env)
    return time.perf_counter() - start, done.stdout, done.stderr

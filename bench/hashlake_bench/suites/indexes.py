"""Recall and cold cost of each index kind and tuning flag: counts, not times, in a local folder."""

import json
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hashlake_bench import cold, exact
from hashlake_bench.binaries import binary, output
from hashlake_bench.datasets import Dataset
from hashlake_bench.results import OURS, RECALL, Section
from hashlake_bench.run import Run

_HASH = "--index lsh --cells 4096"
# The flags of an ingest, and those of each kind of query on it.
_SETTINGS = {
    "--index ivf": ("", "--nprobe 8", "--nprobe 32", "--nprobe 8 --prefix-bits 7"),
    "--index ivf --replicate-probes 1": ("", "--nprobe 8"),
    "--index imi": ("", "--nprobe 32"),
    _HASH: (
        "",
        "--nprobe 1",
        "--nprobe 1 --prefix-bits 8",
        "--nprobe 32 --max-hamming 1",
        "--nprobe 32 --max-hamming 2",
    ),
    f"{_HASH} --replicate-probes 2": ("--nprobe 1",),
    f"{_HASH} --tables 4": ("--nprobe 1",),
    f"{_HASH} --tables 4 --replicate-probes 2": ("--nprobe 4 --max-hamming 2 --prefix-bits 11",),
}
_COLD_QUERIES = 11


def levers(run: Run) -> Iterator[Section]:
    for ingest, queries in _SETTINGS.items():
        section = run.section(f"`ingest {ingest}`")
        with section.measuring(OURS):
            for flags, figures in measure(run.data, ingest, queries):
                section.record(f"`{flags}`" if flags else "no flags", figures)
        yield section


def measure(
    data: Dataset, ingest: str, queries: tuple[str, ...]
) -> Iterator[tuple[str, dict[str, float]]]:
    """Ingests the set once, and gives the figures of each kind of query."""
    with tempfile.TemporaryDirectory() as scratch:
        store, file = f"{scratch}/store", Path(scratch) / "queries.npy"

        def command(*words: str) -> tuple[list[str], str]:
            done = output([str(binary("hashlake")), *words, "--format=jsonl", "--stats"])
            return done.stdout.splitlines(), done.stderr.splitlines()[-1]

        def query(vectors: exact.Vectors, flags: str) -> tuple[list[str], str]:
            np.save(file, vectors)
            return command("query", store, f"--vectors={file}", *flags.split())

        command("ingest", store, str(data.parquet), *ingest.split())
        stored = json.loads(command("info", store)[0][0])["bytes"] / data.base.nbytes
        for flags in queries:
            hits: list[list[int]] = [[] for _ in data.queries]
            for hit in map(json.loads, query(data.queries, flags)[0]):
                hits[hit["_query"]].append(hit["id"])
            alone = data.queries[:_COLD_QUERIES, None]
            costs = [json.loads(query(vector, flags)[1]) for vector in alone]
            figures = {
                RECALL: exact.recall(data.base, data.queries, data.truth, hits),
                cold.ROUND_TRIPS: statistics.median(cost["round_trips"] for cost in costs),
                cold.REQUESTS: statistics.median(cost["requests"] for cost in costs),
                cold.MEGABYTES: statistics.median(cost["bytes_read"] for cost in costs) / 1e6,
                "Stored size over raw": stored,
            }
            yield flags, figures

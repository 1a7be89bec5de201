"""The first warm search after another process's commit, beside the same search repeated."""

import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hashlake_bench import package
from hashlake_bench.binaries import binary, output
from hashlake_bench.datasets import Rows
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import Vectors
from hashlake_bench.results import OURS, Section, ratio
from hashlake_bench.run import Run
from hashlake_bench.systems import System

_ROWS = 300_000
_ROWS_A_WORD = 15
_GRADES = 100
_COMMITS = 15
_REPEATS = 5
_KEYWORDS, _FILTERED = "Keyword search", "Filtered vector search"
_FIRST, _REPEATED = "first after a refresh, ms", "repeated, ms"


def measure(run: Run) -> Iterator[Section]:
    if OURS not in run.chosen:
        return
    count = min(_ROWS, len(run.data.base))
    section = Section(f"Warm search after a one-row commit to {count:,} rows of {run.data.name}")
    with section.measuring(OURS), tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _ingest(folder, _rows(run.data.base[:count]), "--keywords=body")
        section.record(OURS, package.apart(_search, run.scratch(OURS), folder))
    for kind in _KEYWORDS, _FILTERED:
        slowdown = ratio(*(section.figure(f"{kind}, {when}") for when in (_FIRST, _REPEATED)))
        section.expect(f"{kind}, first over repeated", slowdown, "at most", 3)
    section.notes.append(f"From Python, in a local folder. Medians of {_COMMITS} commits for each.")
    yield section


def _rows(vectors: Vectors) -> pa.Table:
    """Gives each vector two words at random, and a small integer."""
    random, count = np.random.default_rng(0), len(vectors)
    words = random.integers(0, max(count // _ROWS_A_WORD, 1), (count, 2)).tolist()
    body = pa.array([f"w{first} w{second}" for first, second in words])
    grade = pa.array(random.integers(0, _GRADES, count))
    return Rows(vectors, {"body": body, "grade": grade}).table()


def _ingest(folder: Path, rows: pa.Table, *flags: str) -> None:
    pq.write_table(rows, file := folder / "rows.parquet")
    output([str(binary("hashlake")), "ingest", str(folder / "store"), str(file), *flags])


def _search(system: System, folder: Path) -> dict[str, float]:
    import hashlake

    store, queries = hashlake.open(folder / "store"), system.data.queries
    if not store.prefetch().complete:
        raise BenchError("the track does not fit the cache")
    searches = {
        _KEYWORDS: partial(store.search, keywords="w40", select=["id"]),
        _FILTERED: partial(store.search, queries[-1], where="grade < 10", select=["id"]),
    }
    for search in searches.values():
        if not search():
            raise BenchError("a search gave no hits")

    samples = defaultdict(list)
    for number, (kind, search) in enumerate([*searches.items()] * _COMMITS):
        before = store.commit_id()
        _ingest(folder, _rows(queries[number : number + 1]).set_column(0, "id", [[number]]))
        # The command has evicted the processor's caches. Refill them from the old snapshot, so
        # that the first search pays only for what the commit changed.
        search()
        samples["The refresh, ms"].append(_milliseconds(store.refresh))
        samples[f"{kind}, {_FIRST}"].append(_milliseconds(search))
        samples[f"{kind}, {_REPEATED}"] += [_milliseconds(search) for _ in range(_REPEATS)]
        if store.commit_id() == before:
            raise BenchError("the refresh did not reach the new commit")
    return {label: statistics.median(values) for label, values in samples.items()}


def _milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1e3

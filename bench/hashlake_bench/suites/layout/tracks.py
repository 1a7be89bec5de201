"""What ten thousand other tracks add to a commit to one track, and to a cold query of it."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from hashlake_bench import cold, package
from hashlake_bench.datasets import Rows
from hashlake_bench.errors import BenchError
from hashlake_bench.results import OURS, Section
from hashlake_bench.run import Run
from hashlake_bench.systems import System

_TRACKS = 10_000
_ROWS_EACH = 10
_COMMITS = 20
_QUERIES = 7
_ALONE = "one track"
_MOST_WRITTEN = "kB written by a one-row commit, at worst"


def measure(run: Run) -> Iterator[Section]:
    if OURS not in run.chosen:
        return
    count = min(_TRACKS, len(run.data.base) // _ROWS_EACH)
    section = Section(f"Among {count:,} tracks of {_ROWS_EACH} rows of {run.data.name}")
    chosen = np.random.default_rng(0).choice(count, _COMMITS + _QUERIES, replace=False).tolist()
    written, old = chosen[:_COMMITS], chosen[_COMMITS:]
    added = None
    with section.measuring(OURS):
        many, one = run.scratch(OURS), run.scratch(OURS)
        package.apart(_create, many, range(count))
        package.apart(_create, one, old[:1])
        # The commits come first, so that the tracks queried are not among the latest written.
        section.record(OURS, _commit(run, many, written))
        among, alone = _query(run, many, old), _query(run, one, old[:1] * _QUERIES)
        section.record(OURS, among.figures())
        section.record(_ALONE, {**alone.figures(), **_commit(run, one, old[:1] * _COMMITS)})
        added = among.worst()[cold.ROUND_TRIPS] - alone.median(cold.ROUND_TRIPS)
    section.expect(_MOST_WRITTEN, section.figure(_MOST_WRITTEN), "under", 100)
    section.expect("Round trips added to the worst cold query", added, "at most", 1)
    section.notes.append(f"{_COMMITS} commits and {_QUERIES} queries, each to another track.")
    yield section


def _name(track: int) -> str:
    return f"track-{track:05}"


def _create(system: System, tracks: list[int]) -> None:
    import hashlake

    options = {"endpoint": system.place.server}
    store = hashlake.open(system.place.url, create=True, storage_options=options)
    with store.transaction() as transaction:
        for track in tracks:
            vectors = system.data.base[track * _ROWS_EACH :][:_ROWS_EACH]
            transaction.upsert(Rows(vectors, {}).table(), track=_name(track))


def _commit(run: Run, system: System, tracks: list[int]) -> dict[str, float]:
    """Adds a row to each track, in a new process each time."""
    kilobytes, milliseconds = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for number, track in enumerate(tracks):
            row = Rows(run.data.queries[number : number + 1], {}).table()
            file = Path(scratch) / "row.parquet"
            pq.write_table(row.set_column(0, "id", [[_ROWS_EACH + number]]), file)
            command = "ingest", str(file), f"--track={_name(track)}"
            _, timing, traffic = cold.command(run.rig, system.place, *command)
            kilobytes.append(traffic.bytes_written / 1e3)
            milliseconds.append(timing.milliseconds)
    return {
        "kB written by a one-row commit": statistics.median(kilobytes),
        _MOST_WRITTEN: max(kilobytes),
        "A one-row commit, ms": statistics.median(milliseconds),
    }


def _query(run: Run, system: System, tracks: list[int]) -> cold.ColdRuns:
    runs = cold.ColdRuns([], [])
    for vector, track in zip(run.data.queries, tracks, strict=False):
        command = "query", f"--vector={vector.tolist()}", f"--track={_name(track)}"
        hits, timing, traffic = cold.command(run.rig, system.place, *command)
        if len(hits) != _ROWS_EACH:
            raise BenchError(f"a query of {_name(track)} gave {len(hits)} hits")
        runs.timings.append(timing)
        runs.traffic.append(traffic)
    return runs

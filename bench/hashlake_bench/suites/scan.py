"""The Python package: scans into Arrow beside LanceDB's, and what Python adds to a search."""

import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

from hashlake_bench.binaries import output
from hashlake_bench.errors import BenchError
from hashlake_bench.package import apart, installed, wheel
from hashlake_bench.results import OURS, Section, ratio
from hashlake_bench.run import Run
from hashlake_bench.systems import Hashlake, Peer, System

_PROCESSES = 3
_IMPORTS = 15
_TIME_IMPORT = "from time import perf_counter as now; t = now(); import hashlake; print(now() - t)"


def columns(run: Run) -> Iterator[Section]:
    section = run.section("Cold scan into an Arrow table")
    scans = {"Two small columns": ["id", run.data.column_names[0]], "Every column": None}
    for name in run.among(OURS, "lancedb"):
        with section.measuring(name):
            store = run.store(name)
            system = store.system
            for label, select in scans.items():
                run.rig.take_traffic()
                times = [apart(_scan, system, select) for _ in range(_PROCESSES)]
                traffic = run.rig.take_traffic()
                fetched = traffic.bytes_read / _PROCESSES
                figures = {
                    f"{label}, ms": statistics.median(times) * 1e3,
                    f"{label}, requests": traffic.requests / _PROCESSES,
                    f"{label}, MB": fetched / 1e6,
                    f"{label}, share of the store": fetched / store.ingest.stored_bytes,
                }
                section.record(name, figures)
    share = section.figure("Two small columns, share of the store")
    section.expect("Share of the store that two small columns fetch", share, "under", 0.1)
    section.notes.append(f"From open to table, as the median of {_PROCESSES} new processes.")
    yield section


def package(run: Run) -> Iterator[Section]:
    if OURS not in run.chosen:
        return
    section = run.section("The Python package")
    added, imported, size = "Python adds to a warm search, µs", "`import hashlake`, ms", "Wheel, MB"
    with section.measuring(OURS):
        system = run.store(OURS).system
        assert isinstance(system, Hashlake)
        turns = [(system.warm(1).single, apart(_warm, system)) for _ in range(_PROCESSES)]
        rust, python = (ratio(1e6, max(rates)) or 0 for rates in zip(*turns, strict=True))
        command, env = [sys.executable, "-c", _TIME_IMPORT], {"PYTHONPATH": str(installed())}
        imports = [float(output(command, env).stdout) for _ in range(_IMPORTS)]
        figures = {
            "A warm search from Rust, µs": rust,
            "A warm search from Python, µs": python,
            added: python - rust,
            imported: statistics.median(imports) * 1e3,
            size: wheel().stat().st_size / 1e6,
        }
        section.record(OURS, figures)
    section.expect(added, section.figure(added), "at most", 50)
    section.expect(imported, section.figure(imported), "under", 50)
    section.expect(size, section.figure(size), "under", 30)
    yield section


def _scan(system: System, select: list[str] | None) -> float:
    table: Any
    if isinstance(system, Peer):
        system.rehearse()
        start = time.perf_counter()
        query = system.open(system.place.proxy).search().limit(None)
        table = (query.select(select) if select else query).to_arrow()
    else:
        import hashlake

        start = time.perf_counter()
        table = hashlake.open(system.place.url).scan(select).to_arrow()
    seconds = time.perf_counter() - start
    if table.num_rows != len(system.data.base):
        raise BenchError(f"the scan gave {table.num_rows} rows")
    return seconds


def _warm(system: System) -> float:
    """Queries a second, with the queries that the Rust driver asks, in its order."""
    import hashlake

    store = hashlake.open(system.place.url, threads=1)
    store.prefetch()
    queries = system.data.queries
    store.search(queries[: len(queries) // 2])
    singles = list(queries[len(queries) // 2 :])
    start = time.perf_counter()
    hits = [store.search(query) for query in singles]
    return len(hits) / (time.perf_counter() - start)

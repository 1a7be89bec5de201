"""Ingest and cold queries on large synthetic sets, and a model of a billion rows."""

import json
import math
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hashlake_bench.binaries import binary, output
from hashlake_bench.cold import MEGABYTES, MILLISECONDS, REQUESTS, ROUND_TRIPS
from hashlake_bench.command import hashlake
from hashlake_bench.datasets.synthetic import Synthetic
from hashlake_bench.results import OURS, RECALL, Section, ratio
from hashlake_bench.run import Run

_SMALL = Synthetic(1_000_000, 128)
_LONG = Synthetic(10_000_000, 128)
_WIDE = Synthetic(1_000_000, 768)
_BILLION = Synthetic(1_000_000_000, 768)
_COLD_QUERIES = 10
_RECALL_QUERIES = 100
_SECONDS = "Ingest, s"
_INGEST_MEMORY = "Ingest, most resident MiB"
_QUERY_MEMORY = "Cold query, most resident MB"
_SCANNED = "Rows scanned"
_CELLS = "Cells"
_DOLLARS_A_MILLION_GETS = 0.40


def scale(run: Run) -> Iterator[Section]:
    if OURS not in run.chosen:
        return
    measured = Section("Scale, on synthetic rows")
    for data in _SMALL, _LONG, _WIDE:
        with measured.measuring(str(data)):
            measured.record(str(data), _measure(run, data))
    for name in map(str, (_LONG, _WIDE)):
        for label, bound in (_INGEST_MEMORY, 2048), (_QUERY_MEMORY, 150), (ROUND_TRIPS, 5):
            measured.expect(f"{label}, {name}", measured.figure(label, name), "at most", bound)
    growth = ratio(*(measured.figure(_SECONDS, str(data)) for data in (_LONG, _SMALL)))
    measured.expect("Time for ten times the rows, over that for one", growth, "at most", 15)
    yield measured
    if not measured.failures:
        yield _modelled(measured)


def _measure(run: Run, data: Synthetic) -> dict[str, float]:
    place, file = run.scratch(OURS).place, data.file()
    start = time.perf_counter()
    peak = hashlake(place, "ingest", str(file))[2]
    figures = {_SECONDS: time.perf_counter() - start, _INGEST_MEMORY: peak / 2**20}

    queries = data.queries(_RECALL_QUERIES)
    runs = []
    for query in queries[:_COLD_QUERIES]:
        run.rig.take_traffic()
        _, stats, peak = hashlake(place, "query", f"--vector={query.tolist()}", "--stats")
        runs.append((json.loads(stats[-1])["elapsed_ms"], run.rig.take_traffic(), peak))
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch) / "queries.npy", queries)
        found, truth = (
            {(hit["_query"], hit["id"]) for hit in hashlake(place, "query", *flags)[0]}
            for flags in ([f"--vectors={path}"], [f"--vectors={path}", "--exact"])
        )
    segment = hashlake(place, "info")[0][0]["layout"][0]
    return figures | {
        RECALL: len(found & truth) / len(truth),
        MILLISECONDS: statistics.median(each[0] for each in runs),
        ROUND_TRIPS: max(each[1].round_trips for each in runs),
        REQUESTS: statistics.mean(each[1].requests for each in runs),
        MEGABYTES: statistics.mean(each[1].bytes_read for each in runs) / 1e6,
        _QUERY_MEMORY: max(each[2] for each in runs) / 1e6,
        _CELLS: segment["cells"],
        _SCANNED: data.rows * segment["probes"] // segment["cells"],
    }


def _modelled(measured: Section) -> Section:
    section = Section("Scale, as the planner's model gives it")
    scanned = {data: measured.figure(_SCANNED, str(data)) or 0 for data in (_SMALL, _LONG, _WIDE)}
    for data, rows in scanned.items():
        cells = int(measured.figure(_CELLS, str(data)) or 0)
        section.record(str(data), _model(data, "ivf", cells, int(rows)))
    power = math.log10(scanned[_LONG] / scanned[_SMALL])
    rows = int(scanned[_WIDE] * (_BILLION.rows / _WIDE.rows) ** power)
    section.record(str(_BILLION), _model(_BILLION, "imi", _BILLION.rows // 256, rows))
    section.notes.append(f"The rows scanned are taken to go on growing as rows^{power:.2f}.")
    return section


def _model(data: Synthetic, index: str, cells: int, scanned: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        np.save(sample := Path(scratch) / "sample.npy", data.queries(60_000))
        flags = {"rows": data.rows, "index": index, "cells": cells, "scanned": scanned}
        command = [str(binary("hashlake-bench")), "model", str(sample)]
        line = json.loads(output(command + [f"--{k}={v}" for k, v in flags.items()]).stdout)
    return {
        _SCANNED: scanned,
        "Probes": line["probes"],
        ROUND_TRIPS: line["round_trips"],
        REQUESTS: line["requests"],
        MEGABYTES: line["bytes"] / 1e6,
        "Dollars a million queries": line["requests"] * _DOLLARS_A_MILLION_GETS,
    }

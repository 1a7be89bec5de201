"""A month of appends in time order, some rows late: scans of a day, counts, and expiry."""

import json
import re
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hashlake_bench import cold, package
from hashlake_bench.command import hashlake
from hashlake_bench.datasets import Dataset, Rows
from hashlake_bench.errors import BenchError
from hashlake_bench.place import Place
from hashlake_bench.results import OURS, Section
from hashlake_bench.run import Run
from hashlake_bench.systems import Peer, Timing

_ROWS = 300_000
_DAYS = 30
_APPENDS = 60
_LATE_SHARE = 0.02
_DAYS_LATE = 5
_DAYS_EXPIRED = 15
_LATEST = 50
_PROCESSES = 3
_START = datetime(2026, 3, 1, tzinfo=UTC)
_UPLOADED = "Bytes uploaded over raw bytes"
_OVER_RAW = "bytes over the day's raw bytes"


@dataclass(frozen=True)
class _Days:
    """The days from `first` up to `end`, counted from 0. As text, it is SQL."""

    first: int
    end: int

    def bounds(self) -> tuple[datetime, datetime]:
        return _START + timedelta(self.first), _START + timedelta(self.end)

    def __str__(self) -> str:
        since, until = (f"TIMESTAMP '{each:%Y-%m-%d %H:%M:%S}'" for each in self.bounds())
        return f"at >= {since} AND at < {until}"

    def of(self, rows: pa.Table) -> pa.Table:
        since, until = self.bounds()
        return rows.filter((pc.field("at") >= since) & (pc.field("at") < until))


_LAST_DAY = _Days(_DAYS - 1, _DAYS)
_SCANS = {"The last day": _LAST_DAY, "A middle day": _Days(_DAYS // 2, _DAYS // 2 + 1)}


def measure(run: Run) -> Iterator[Section]:
    rows = _rows(run.data)
    appended, compacted = (
        Section(f"A month of {len(rows):,} rows of {run.data.name}, {state}")
        for state in (f"in {_APPENDS} appends", "compacted")
    )
    expired = []
    if OURS in run.chosen:
        place = run.scratch(OURS).place
        with appended.measuring(OURS):
            appended.record(OURS, {_UPLOADED: _append(run, place, rows) / _raw_bytes(rows)})
            _read(run, appended, place, rows)
            uploaded = cold.command(run.rig, place, "compact")[2].bytes_written
            compacted.record(OURS, {_UPLOADED: uploaded / _raw_bytes(rows)})
            _read(run, compacted, place, rows)
            expired.append(_expire(run, place, rows))
    if "lancedb" in run.chosen:
        with appended.measuring("lancedb"):
            _lancedb(run, appended, compacted, rows)

    appended.expect(_UPLOADED, appended.figure(_UPLOADED), "at most", 4)
    for section in appended, compacted:
        for day in _SCANS:
            for label, bound in (f"{day}, requests", 32), (f"{day}, {_OVER_RAW}", 2):
                section.expect(label, section.figure(label), "at most", bound)
        section.notes.append(
            f"Of {_PROCESSES} new processes, the median time and the highest counts."
        )
    yield from (appended, compacted, *expired)


def _rows(data: Dataset) -> pa.Table:
    """Rows in the order of their arrival, which is steady. A late row has an earlier time."""
    random, count = np.random.default_rng(0), min(_ROWS, len(data.base))
    arrival = (np.arange(count) + 0.5) * _DAYS / count
    delay = random.random(count) * np.minimum(arrival, _DAYS_LATE)
    days = arrival - delay * (random.random(count) < _LATE_SHARE)
    microseconds = ((_START.timestamp() + days * 86_400) * 1e6).astype(np.int64)
    vectors = data.base[random.choice(len(data.base), count, replace=False)]
    return Rows(vectors, {"at": pa.array(microseconds, pa.timestamp("us", "UTC"))}).table()


def _raw_bytes(rows: pa.Table) -> int:
    """The bytes of the vectors, with eight for each id and eight for each time."""
    return len(rows) * (4 * int(rows["vector"].type.list_size) + 16)


def _batches(rows: pa.Table) -> list[pa.Table]:
    return [rows.take(each) for each in np.array_split(np.arange(len(rows)), _APPENDS)]


def _append(run: Run, place: Place, rows: pa.Table) -> int:
    """The bytes that the appends upload, with the merges that follow them."""
    uploaded = 0
    with tempfile.TemporaryDirectory() as scratch:
        for batch in _batches(rows):
            pq.write_table(batch, file := Path(scratch) / "rows.parquet")
            uploaded += cold.command(run.rig, place, "ingest", str(file), "--time=at")[
                2
            ].bytes_written
    return uploaded


def _read(run: Run, section: Section, place: Place, rows: pa.Table) -> None:
    """Measures each read on its own, so that one that fails loses no other's figures."""
    section.record(OURS, {"Segments": len(hashlake(place, "info", timed=False)[0][0]["layout"])})
    for label, days in _SCANS.items():
        with section.measuring(OURS), tempfile.TemporaryDirectory() as scratch:
            since, until = (each.isoformat() for each in days.bounds())
            file, due = Path(scratch) / "day.arrow", days.of(rows)
            flags = f"--since={since}", f"--until={until}", f"--output={file}"
            runs = _repeated(run, place, "scan", *flags)[1]
            _check(pa.ipc.open_file(file.read_bytes()).read_all(), due)
            section.record(OURS, _figures(label, runs, due))
    counts = {
        "`count`": ([], rows),
        "`count` of the last day": ([f"--where={_LAST_DAY}"], _LAST_DAY.of(rows)),
    }
    for label, (where, due) in counts.items():
        with section.measuring(OURS):
            records, runs = _repeated(run, place, "count", *where)
            if str(len(due)) not in re.findall(r"\d+", json.dumps(records)):
                raise BenchError(f"{label} gave {records}, not {len(due)}")
            section.record(OURS, _figures(label, runs))
    with section.measuring(OURS):
        records, runs = _repeated(run, place, "scan", "--order-by=at desc", f"--limit={_LATEST}")
        latest = rows["id"].take(pc.array_sort_indices(rows["at"], order="descending")[:_LATEST])
        if [each["id"] for each in records] != latest.to_pylist():
            raise BenchError(f"the scan did not give the latest {_LATEST} rows in order")
        section.record(OURS, _figures(f"The latest {_LATEST} rows", runs))


def _expire(run: Run, place: Place, rows: pa.Table) -> Section:
    title = f"A month of {len(rows):,} rows of {run.data.name}, less its first {_DAYS_EXPIRED} days"
    section, days = Section(title), _Days(0, _DAYS_EXPIRED)
    collect = "gc", "--keep=0s", "--grace=0s"
    with section.measuring(OURS):
        # Collect first, or what the appends and `compact` left behind would count as freed.
        hashlake(place, *collect, timed=False)
        before = sum(run.rig.bucket.sizes(place.prefix).values())
        steps = [
            cold.command(run.rig, place, *each)[2]
            for each in (("delete", f"--where={days}"), collect)
        ]
        freed = before - sum(run.rig.bucket.sizes(place.prefix).values())
        left = hashlake(place, "info", timed=False)[0][0]["rows"]
        if left != len(rows) - len(days.of(rows)):
            raise BenchError(f"the delete left {left} rows")
        figures = {
            "MB stored before": before / 1e6,
            "MB read by `delete --where`": steps[0].bytes_read / 1e6,
            "MB uploaded by it and `gc`": sum(each.bytes_written for each in steps) / 1e6,
            "MB freed": freed / 1e6,
            "Bytes freed over the deleted rows' raw bytes": freed / _raw_bytes(days.of(rows)),
        }
        section.record(OURS, figures)
    return section


def _lancedb(run: Run, appended: Section, compacted: Section, rows: pa.Table) -> None:
    from lancedb.index import BTree

    peer, due = run.scratch("lancedb"), _LAST_DAY.of(rows)
    assert isinstance(peer, Peer)
    first, *rest = _batches(rows)
    peer.create(first)
    table = peer.open(peer.place.server)
    for batch in rest:
        peer.append(table, batch)
    table.create_index("at", config=BTree())
    for section in appended, compacted:
        if section is compacted:
            table.optimize()
        runs = cold.ColdRuns([], [])
        for _ in range(_PROCESSES):
            run.rig.take_traffic()
            timing, found = package.apart(_scan_peer, peer, _LAST_DAY)
            runs.timings.append(timing)
            runs.traffic.append(run.rig.take_traffic())
            _check(found, due)
        section.record(peer.name, _figures("The last day", runs, due))


def _scan_peer(peer: Peer, days: _Days) -> tuple[Timing, pa.Table]:
    peer.rehearse()
    start = time.perf_counter()
    found = peer.open(peer.place.proxy).search().where(str(days)).limit(None).to_arrow()
    return Timing((time.perf_counter() - start) * 1e3), found


def _check(found: pa.Table, due: pa.Table) -> None:
    if sorted(found["id"].to_pylist()) != due["id"].to_pylist():
        raise BenchError(f"the scan gave {len(found)} rows, which are not the day's {len(due)}")
    if "vector" not in found.column_names:
        raise BenchError("the scan gave no vectors")


def _repeated(run: Run, place: Place, *command: str) -> tuple[list[Any], cold.ColdRuns]:
    """A command's records, and its cost in each of several processes."""
    records, timings, traffic = zip(
        *(cold.command(run.rig, place, *command) for _ in range(_PROCESSES)), strict=True
    )
    return records[0], cold.ColdRuns(list(timings), list(traffic))


def _figures(label: str, runs: cold.ColdRuns, day: pa.Table | None = None) -> dict[str, float]:
    worst = runs.worst()
    figures = {
        f"{label}, ms": runs.median(cold.MILLISECONDS),
        f"{label}, round trips": worst[cold.ROUND_TRIPS],
        f"{label}, requests": worst[cold.REQUESTS],
        f"{label}, MB": worst[cold.MEGABYTES],
    }
    if day is not None:
        figures[f"{label}, {_OVER_RAW}"] = worst[cold.MEGABYTES] * 1e6 / _raw_bytes(day)
    return figures

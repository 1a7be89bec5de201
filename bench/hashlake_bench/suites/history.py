"""The cost of a diff, and of merges, compactions and deletes under concurrent commits."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hashlake_bench.binaries import binary
from hashlake_bench.command import hashlake
from hashlake_bench.errors import BenchError
from hashlake_bench.place import Place
from hashlake_bench.results import OURS, Section, ratio
from hashlake_bench.run import Run

_BUDGET_MIB = 128
_COMMITS_A_SECOND = 10
_READ, _WRITTEN, _REQUESTS, _MEMORY = "MB read", "MB written", "Requests", "Most resident MiB"


def history(run: Run) -> Iterator[Section]:
    """A branch updates 30% of the vectors, and a steady writer updates other rows among them."""
    if OURS not in run.chosen:
        return
    place = _branched(run)
    yield _diff(run, place)

    section = run.section(f"Alone, and beside {_COMMITS_A_SECOND} commits a second")
    tasks = {
        "merge": ["merge", "changed"],
        "compact": ["compact"],
        "delete --where": ["delete", f"--where=id < {len(run.data.base) // 100}"],
    }
    for number, (task, command) in enumerate(tasks.items()):
        for name in f"{task}, alone", f"{task}, beside":
            # Each starts from the same commit, on a branch of its own.
            branch = f"run-{number}-{name.split()[-1]}"
            hashlake(place, "branch", branch, timed=False)
            with section.measuring(name):
                with _writer(place, branch, name.endswith("beside")) as pace:
                    section.record(name, _measure(place, *command, f"--branch={branch}"))
                section.record(name, pace)
    for task in "merge", "compact":
        uploads = (section.figure(_WRITTEN, f"{task}, {how}") for how in ("beside", "alone"))
        section.expect(f"Upload of {task}, beside over alone", ratio(*uploads), "at most", 1.3)
    yield section


def _branched(run: Run) -> Place:
    place = run.scratch(OURS).place
    hashlake(place, "ingest", str(run.data.parquet), timed=False)
    hashlake(place, "tag", "base", timed=False)
    hashlake(place, "branch", "changed", timed=False)
    table = pq.read_table(run.data.parquet)
    changed = table.filter(pa.array(np.arange(len(table)) % 10 < 3))
    reversed_rows = np.arange(len(changed))[::-1]
    changed = changed.set_column(1, "vector", changed["vector"].take(reversed_rows))
    with tempfile.TemporaryDirectory() as scratch:
        pq.write_table(changed, file := Path(scratch) / "changed.parquet")
        hashlake(place, "ingest", str(file), "--branch=changed", timed=False)
    # Change main too: otherwise the merge would reuse the branch's segments and upload no rows.
    hashlake(place, "delete", "5", timed=False)
    return place


def _diff(run: Run, place: Place) -> Section:
    section, budget = run.section("Diff of three rows in ten"), f"--memory={_BUDGET_MIB}MiB"
    with section.measuring(OURS), tempfile.TemporaryDirectory() as scratch:
        section.record("diff", _measure(place, "diff", "base", "changed", budget))
        export = f"--output={scratch}/rows.arrow"
        section.record("scan", _measure(place, "scan", "--branch=changed", export, budget))
        segments = hashlake(place, "info", "--branch=changed")[0][0]["layout"]
        sizes = [segment["bytes"] / 1e6 for segment in segments]
        section.notes.append(
            f"The old rows lie in {sum(sizes[:-1]):.0f} MB of segments, the new in {sizes[-1]:.0f}."
        )
        read = ratio(section.figure(_READ, "diff"), sum(sizes))
        section.expect("Bytes read, over those of the segments", read, "at most", 2)
    requests = ratio(*(section.figure(_REQUESTS, name) for name in ("diff", "scan")))
    section.expect("Requests, over a scan's", requests, "at most", 2)
    section.expect(_MEMORY, section.figure(_MEMORY, "diff"), "at most", _BUDGET_MIB)
    return section


def _measure(place: Place, *command: str) -> dict[str, float]:
    """Measures a command by its `--stats`, since the proxy would count the writer too."""
    _, errors, peak = hashlake(place, *command, "--stats")
    stats = json.loads(errors[-1])
    return {
        "Seconds": stats["elapsed_ms"] / 1e3,
        _REQUESTS: stats["requests"],
        _READ: stats["bytes_read"] / 1e6,
        _WRITTEN: stats["bytes_written"] / 1e6,
        _MEMORY: peak / 2**20,
    }


@contextmanager
def _writer(place: Place, branch: str, is_wanted: bool) -> Iterator[dict[str, float]]:
    """Runs a steady writer during the block, then fills the yielded dict with its figures."""
    pace: dict[str, float] = {}
    if not is_wanted:
        yield pace
        return
    command = [str(binary("hashlake-bench")), "steady", place.url, f"--branch={branch}"]
    command += [f"--commits-a-second={_COMMITS_A_SECOND}", "--digit=9"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=place.environment()) as writer:
        time.sleep(2)
        yield pace
        said = writer.communicate()[0]
    if writer.returncode:
        raise BenchError("the writer failed; its own message is above")
    line = json.loads(said)
    pace["The writer's commits a second"] = line["commits_a_second"]
    pace["Its slowest commit, ms"] = line["slowest_ms"]

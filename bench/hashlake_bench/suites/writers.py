"""Many processes that commit to one store at once."""

import statistics
from collections.abc import Iterator

from hashlake_bench.results import OURS, Section
from hashlake_bench.run import Run
from hashlake_bench.systems import IN_A_BUCKET, Crowd, Hashlake, Writes

_SHORT_LIVED = Crowd(writers=16, commits=10, rows=10)
_LONG_LIVED = Crowd(writers=64, commits=20, rows=1)
_LONE = Crowd(writers=1, commits=40, rows=1)
_RATE = "Commits a second"
_REFUSED = "Refused"
_UNACCOUNTED = "Rows stored less rows acknowledged"


def short_lived(run: Run) -> Iterator[Section]:
    """hashlake pays for a new process on each commit, and the peers do not."""
    section = Section(f"Short-lived: {_SHORT_LIVED}")
    for name in run.among(*IN_A_BUCKET):
        with section.measuring(name):
            system = run.scratch(name)
            section.record(name, _figures(system.write(_SHORT_LIVED), _SHORT_LIVED))
    section.expect("Rate over LanceDB's", section.over(_RATE, "lancedb"), "at least", 3)
    _expect_all_to_land(section)
    yield section


def long_lived(run: Run) -> Iterator[Section]:
    if OURS not in run.chosen:
        return
    section = Section(f"Long-lived: {_LONG_LIVED}")
    for column, crowd in (OURS, _LONG_LIVED), ("one writer alone", _LONE):
        with section.measuring(column):
            system = Hashlake(run.scratch(OURS).place, run.data)
            run.rig.take_traffic()
            writes = system.write_long_lived(crowd)
            requests = run.rig.take_traffic().requests / (crowd.writers * crowd.commits)
            section.record(column, {**_figures(writes, crowd), "Requests a commit": requests})
    section.expect(_RATE, section.figure(_RATE), "at least", 40)
    _expect_all_to_land(section)
    yield section


def _figures(writes: Writes, crowd: Crowd) -> dict[str, float]:
    landed = len(writes.milliseconds)
    figures = {
        _RATE: landed / writes.seconds,
        _REFUSED: writes.refused,
        _UNACCOUNTED: writes.rows_added - landed * crowd.rows,
    }
    if landed:
        figures["Median commit, ms"] = statistics.median(writes.milliseconds)
        figures["Slowest commit, ms"] = max(writes.milliseconds)
    return figures


def _expect_all_to_land(section: Section) -> None:
    unaccounted = section.figure(_UNACCOUNTED)
    section.expect("Commits refused", section.figure(_REFUSED), "at most", 0)
    section.expect("Rows lost or doubled", unaccounted and abs(unaccounted), "at most", 0)

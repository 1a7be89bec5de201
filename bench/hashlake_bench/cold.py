"""Measures cold queries, each in a new process, with the proxy's counts of its requests."""

import json
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hashlake_bench.command import hashlake
from hashlake_bench.errors import BenchError
from hashlake_bench.place import Place
from hashlake_bench.results import Section
from hashlake_bench.rig import Rig, Traffic
from hashlake_bench.systems import Question, System, Timing

MILLISECONDS = "Cold query, ms"
ROUND_TRIPS = "Round trips"
REQUESTS = "Requests"
MEGABYTES = "MB read"


@dataclass(frozen=True)
class ColdRuns:
    timings: list[Timing]
    traffic: list[Traffic]

    def samples(self) -> dict[str, list[float]]:
        return {
            MILLISECONDS: [each.milliseconds for each in self.timings],
            ROUND_TRIPS: [each.round_trips for each in self.traffic],
            REQUESTS: [each.requests for each in self.traffic],
            MEGABYTES: [each.bytes_read / 1e6 for each in self.traffic],
        }

    def median(self, label: str) -> float:
        return statistics.median(self.samples()[label])

    def worst(self) -> dict[str, float]:
        return {label: max(values) for label, values in self.samples().items()}

    def figures(self) -> dict[str, float | str]:
        figures: dict[str, float | str] = {label: self.median(label) for label in self.samples()}
        most = [self.worst()[label] for label in (ROUND_TRIPS, REQUESTS, MEGABYTES)]
        figures["Most round trips; requests; MB"] = "{}; {}; {:.1f}".format(*most)
        if whole := [ms for each in self.timings if (ms := each.process_milliseconds)]:
            figures["The whole process, ms"] = statistics.median(whole)
        return figures


def measure(rig: Rig, system: System, questions: Sequence[Question]) -> ColdRuns:
    """Asks the n-th question with the set's n-th query vector."""
    runs = ColdRuns([], [])
    for row, question in enumerate(questions):
        rig.take_traffic()
        runs.timings.append(system.cold(question, row))
        runs.traffic.append(rig.take_traffic())
        if not runs.traffic[-1].requests:
            raise BenchError("a query made no request through the proxy, so it was not cold")
    return runs


def command(rig: Rig, place: Place, *arguments: str) -> tuple[list[Any], Timing, Traffic]:
    """Runs any command of hashlake's, and returns its records, its time and its traffic."""
    rig.take_traffic()
    records, errors, _ = hashlake(place, *arguments, "--stats")
    return records, Timing(json.loads(errors[-1])["elapsed_ms"]), rig.take_traffic()


def expect_within(
    section: Section, worst: dict[str, float], *, round_trips: int, requests: int, megabytes: int
) -> None:
    """Adds targets that apply the limits to the worst query, not the median."""
    for label, bound in (ROUND_TRIPS, round_trips), (REQUESTS, requests), (MEGABYTES, megabytes):
        section.expect(f"{label}, in the worst query", worst.get(label), "at most", bound)

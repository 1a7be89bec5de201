"""Measures cold queries: a new process each, with the proxy's counts of what it asked for."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass

from hashlake_bench.rig import Rig, Traffic
from hashlake_bench.systems import Question, System, Timing

MILLISECONDS = "Cold query, ms"
ROUND_TRIPS = "Cold query, round trips"
REQUESTS = "Cold query, requests"
MEGABYTES = "Cold query, MB"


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

    def figures(self) -> dict[str, float | str]:
        figures: dict[str, float | str] = {label: self.median(label) for label in self.samples()}
        most = [max(self.samples()[label]) for label in (ROUND_TRIPS, REQUESTS, MEGABYTES)]
        figures["Cold query, most round trips; requests; MB"] = "{}; {}; {:.1f}".format(*most)
        return figures


def measure(rig: Rig, system: System, questions: Iterable[Question]) -> ColdRuns:
    """Asks the n-th question with the set's n-th query vector."""
    runs = ColdRuns([], [])
    for row, question in enumerate(questions):
        rig.take_traffic()
        runs.timings.append(system.cold(question, row))
        runs.traffic.append(rig.take_traffic())
    return runs

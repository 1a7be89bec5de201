"""What a suite hands back: figures side by side, targets, and curves to plot."""

import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

from hashlake_bench import cache
from hashlake_bench.errors import BenchError

OURS = "hashlake"
RECALL = "Recall@10"
Relation = Literal["at most", "at least", "under"]
_HOLDS = {"at most": operator.le, "at least": operator.ge, "under": operator.lt}


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")


@dataclass(frozen=True)
class Target:
    """A bound on a figure. `value` is None if the run did not measure it."""

    claim: str
    value: float | None
    relation: Relation
    bound: float

    @property
    def met(self) -> bool | None:
        if self.value is None:
            return None
        return bool(_HOLDS[self.relation](self.value, self.bound))


@dataclass(frozen=True)
class Point:
    """The recall and the median cost of a cold query at one setting."""

    probes: int | None
    recall: float
    milliseconds: float
    requests: float
    megabytes: float

    def __str__(self) -> str:
        cost = f"{self.milliseconds:.0f} ms, {self.requests:.0f} requests, {self.megabytes:.1f} MB"
        return f"{self.recall:.3f}: {cost}"


@dataclass
class Section:
    """One table of the report, with a row for each figure and a column for each system."""

    title: str
    figures: dict[str, dict[str, float | str]] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)
    curves: dict[str, list[Point]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def record(self, system: str, figures: Mapping[str, float | str]) -> None:
        for label, value in figures.items():
            self.figures.setdefault(label, {})[system] = value

    def figure(self, label: str, system: str = OURS) -> float | None:
        value = self.figures.get(label, {}).get(system)
        return None if isinstance(value, str) else value

    def over(self, label: str, system: str) -> float | None:
        """hashlake's figure divided by another system's."""
        return ratio(self.figure(label), self.figure(label, system))

    def expect(self, claim: str, value: float | None, relation: Relation, bound: float) -> None:
        self.targets.append(Target(claim, value, relation, bound))

    @contextmanager
    def measuring(self, system: str) -> Iterator[None]:
        """Reports a system's failure without losing what the others measure."""
        cache.progress(f"{self.title}: {system}")
        try:
            yield
        except BenchError as error:
            cache.progress(f"{system} failed: {error}")
            self.failures.append(f"{system}: {error}")


def ratio(numerator: float | None, denominator: float | None) -> float | None:
    return numerator / denominator if numerator is not None and denominator else None

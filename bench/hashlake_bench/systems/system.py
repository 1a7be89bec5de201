"""What a suite may ask of a database that keeps its rows in a bucket."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from hashlake_bench.datasets import Dataset
from hashlake_bench.exact import Hits
from hashlake_bench.place import Place


@dataclass(frozen=True)
class Layout:
    """The columns that queries will filter on and search for keywords."""

    filtered: tuple[str, ...] = ()
    keywords: str | None = None


@dataclass(frozen=True)
class Question:
    """A query for ten hits, less its vector. With no `probes`, the system chooses."""

    probes: int | None = None
    exact: bool = False
    where: str | None = None
    keywords: str | None = None
    by_vector: bool = True


@dataclass(frozen=True)
class Timing:
    """From open to result, and for a command also from its start to its exit."""

    milliseconds: float
    process_milliseconds: float | None = None


@dataclass(frozen=True)
class Warm:
    """Queries a second: the first half of a set's queries in a batch, the rest one at a time."""

    batch: float
    single: float
    requests: int | None = None
    hits: Hits | None = None


@dataclass(frozen=True)
class System(ABC):
    """One system's store of one data set."""

    name: ClassVar[str]
    place: Place
    data: Dataset

    @abstractmethod
    def describe(self) -> str:
        """The version, and the settings that shape the store."""

    @abstractmethod
    def ingest(self, layout: Layout) -> float:
        """Stores and indexes the rows through the proxy, and returns the seconds taken."""

    @abstractmethod
    def answers(self, question: Question, count: int) -> Hits:
        """Answers the first `count` queries. This is not timed, so it goes round the proxy."""

    @abstractmethod
    def cold(self, question: Question, row: int) -> Timing:
        """Answers query `row` in a new process."""

"""The interface between the suites and a database on object storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hashlake_bench.datasets import Dataset, Rows
from hashlake_bench.exact import Hits, RowNumbers
from hashlake_bench.place import Place


@dataclass(frozen=True)
class Layout:
    """The columns to filter on, to search for keywords and to order by, and a count of cells."""

    filtered: tuple[str, ...] = ()
    keywords: str | None = None
    cells: int | None = None
    cluster_by: str | None = None

    @property
    def label(self) -> str:
        parts = [
            *self.filtered,
            self.keywords,
            self.cells,
            self.cluster_by and f"by-{self.cluster_by}",
        ]
        return "-".join(str(part) for part in parts if part) or "plain"


@dataclass(frozen=True)
class Filter:
    """Keeps the rows whose column holds one of the values. As text, it is SQL."""

    column: str
    values: tuple[str, ...]

    def __str__(self) -> str:
        quoted = ", ".join("'" + value.replace("'", "''") + "'" for value in self.values)
        return f"{self.column} " + (f"IN ({quoted})" if len(self.values) > 1 else f"= {quoted}")

    def rows(self, data: Dataset) -> RowNumbers:
        return np.flatnonzero(pc.is_in(data.columns()[self.column], pa.array(self.values)))


@dataclass(frozen=True)
class Question:
    """The settings of a top-10 query, without its vector. With no `probes`, the system chooses."""

    probes: int | None = None
    exact: bool = False
    where: Filter | None = None
    keywords: str | None = None
    by_vector: bool = True

    @property
    def effort(self) -> str:
        if self.exact:
            return "exact"
        return f"{self.probes} probes" if self.probes else "no flags"

    def __str__(self) -> str:
        return self.effort + (f", where {self.where}" if self.where else "")


@dataclass(frozen=True)
class Timing:
    """The time from open to result and, for a command, also that of its whole process."""

    milliseconds: float
    process_milliseconds: float | None = None


@dataclass(frozen=True)
class Warm:
    """Queries a second: the first half of a set's queries in a batch, the rest one at a time."""

    batch: float
    single: float


@dataclass(frozen=True)
class Crowd:
    """Writers that start together. Each makes `commits` commits of `rows` new rows."""

    writers: int
    commits: int
    rows: int

    def __str__(self) -> str:
        return f"{self.writers} writers, {self.commits} commits each"

    def batch(self, data: Dataset, number: int) -> pa.Table:
        """The rows of batch `number`. Batch 0 is the one that creates the store."""
        ids = np.arange(number * self.rows, (number + 1) * self.rows)
        return Rows(data.base[ids % len(data.base)], {}).table().set_column(0, "id", [ids])

    def numbers(self, writer: int) -> range:
        """The batches of one writer."""
        return range(1 + writer * self.commits, 1 + (writer + 1) * self.commits)


@dataclass(frozen=True)
class Writes:
    """A crowd's results: each acknowledged commit's latency, and the rows found afterwards."""

    seconds: float
    milliseconds: list[float]
    refused: int
    rows_added: int


@dataclass(frozen=True)
class System(ABC):
    """One system's store of one data set."""

    name: ClassVar[str]
    slow_to_ingest: ClassVar[bool] = False
    place: Place
    data: Dataset

    @abstractmethod
    def describe(self) -> str:
        """The version, and the settings that shape the store."""

    def fingerprint(self) -> str:
        """A key that changes whenever a cached store must be rebuilt."""
        return self.describe()

    @abstractmethod
    def ingest(self, layout: Layout) -> float:
        """Stores and indexes the rows through the proxy, and returns the seconds taken."""

    @abstractmethod
    def answers(self, question: Question, count: int) -> Hits:
        """Answers the first `count` queries. This is not timed, so it bypasses the proxy."""

    @abstractmethod
    def cold(self, question: Question, row: int) -> Timing:
        """Answers query `row` in a new process."""

    @abstractmethod
    def write(self, crowd: Crowd) -> Writes:
        """Creates a small store, then times the crowd's commits to it."""

"""Runs a peer's Python library in new processes, with its import left out of every timing."""

import math
import multiprocessing
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from threading import Barrier
from typing import Any, TypeVar

import pyarrow as pa

from hashlake_bench.errors import BenchError
from hashlake_bench.exact import Hits, Vectors
from hashlake_bench.systems.system import Crowd, Layout, Question, System, Timing, Warm, Writes

T = TypeVar("T")

# A peer's warm query takes tens of milliseconds, so only this many are timed in each mode.
_WARM_BATCH = 48
_WARM_SINGLES = 24
_CONCURRENT_QUERIES = 8
_SECONDS_TO_GATHER = 300
_SPAWN = multiprocessing.get_context("spawn")


class Peer(System):
    """A competing system. Subclasses implement load, open and search with its own library."""

    @abstractmethod
    def load(self, layout: Layout) -> None: ...

    @abstractmethod
    def open(self, endpoint: str) -> Any: ...

    @abstractmethod
    def search(self, handle: Any, question: Question, vector: Vectors) -> list[int]: ...

    @abstractmethod
    def create(self, rows: pa.Table) -> None:
        """Makes a small store for writers to append to."""

    @abstractmethod
    def append(self, handle: Any, rows: pa.Table) -> None:
        """Commits the rows, or raises."""

    @abstractmethod
    def count(self, handle: Any) -> int: ...

    def rehearse(self) -> None:
        """Triggers whatever the library imports on first use, without touching the store."""

    def prefetch(self, handle: Any) -> None:
        """Loads as much of the store as the library will cache."""

    @property
    def cells(self) -> int:
        """The power of two nearest the square root of the rows."""
        return 1 << round(math.log2(len(self.data.base)) / 2)

    def ingest(self, layout: Layout) -> float:
        return _in_new_process(partial(self._time_ingest, layout))

    def answers(self, question: Question, count: int) -> Hits:
        with _blamed_on_peer():
            return self._batch(self._untimed_handle, question, self.data.queries[:count])

    def cold(self, question: Question, row: int) -> Timing:
        return _in_new_process(partial(self._time_cold, question, self.data.queries[row]))

    def warm(self, question: Question) -> Warm:
        """Uses every core, since neither peer can be held to one thread."""
        return _in_new_process(partial(self._time_warm, question))

    def write(self, crowd: Crowd) -> Writes:
        """The clock starts once every writer has started its process and opened the store."""
        with _blamed_on_peer(), _SPAWN.Manager() as manager:
            self.create(crowd.batch(self.data, 0))
            work = partial(self._time_writer, crowd, manager.Barrier(crowd.writers))
            with ProcessPoolExecutor(crowd.writers, _SPAWN) as pool:
                seconds, each = zip(*pool.map(work, range(crowd.writers)), strict=True)
            rows = self.count(self.open(self.place.server))
        landed = [ms for writer in each for ms in writer]
        refused = crowd.writers * crowd.commits - len(landed)
        return Writes(max(seconds), landed, refused, rows - crowd.rows)

    def __reduce__(self) -> tuple[type["Peer"], tuple[object, ...]]:
        """Pickles without the open handle, so that a new process starts cold."""
        return type(self), (self.place, self.data)

    @cached_property
    def _untimed_handle(self) -> Any:
        return self.open(self.place.server)

    def _batch(self, handle: Any, question: Question, vectors: Vectors) -> Hits:
        with ThreadPoolExecutor(_CONCURRENT_QUERIES) as pool:
            return list(pool.map(partial(self.search, handle, question), vectors))

    def _time_ingest(self, layout: Layout) -> float:
        self.rehearse()
        return _seconds(lambda: self.load(layout))

    def _time_cold(self, question: Question, vector: Vectors) -> Timing:
        self.rehearse()
        start = time.perf_counter()
        handle = self.open(self.place.proxy)
        hits = self.search(handle, question, vector)
        elapsed = time.perf_counter() - start
        if not hits:
            raise BenchError(f"no hits for {question}")
        return Timing(elapsed * 1e3)

    def _time_warm(self, question: Question) -> Warm:
        handle = self.open(self.place.proxy)
        self.prefetch(handle)
        queries, half = self.data.queries, len(self.data.queries) // 2
        self.search(handle, question, queries[-1])
        batch, singles = queries[:half][:_WARM_BATCH], queries[half:-1][:_WARM_SINGLES]
        together = _seconds(lambda: self._batch(handle, question, batch))
        apart = _seconds(lambda: [self.search(handle, question, each) for each in singles])
        return Warm(len(batch) / together, len(singles) / apart)

    def _time_writer(self, crowd: Crowd, start: Barrier, writer: int) -> tuple[float, list[float]]:
        """The writer's seconds in all, and the milliseconds of each commit that was accepted."""
        batches = [crowd.batch(self.data, number) for number in crowd.numbers(writer)]
        self.rehearse()
        handle = self.open(self.place.proxy)
        start.wait(_SECONDS_TO_GATHER)
        began, landed = time.perf_counter(), []
        for rows in batches:
            try:
                landed.append(_seconds(partial(self.append, handle, rows)) * 1e3)
            except (OSError, RuntimeError, ValueError):
                # Reopen, since every later commit from a stale handle would be refused too.
                handle = self.open(self.place.proxy)
        return time.perf_counter() - began, landed


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _in_new_process(work: Callable[[], T]) -> T:
    with _blamed_on_peer(), ProcessPoolExecutor(1, _SPAWN) as pool:
        return pool.submit(work).result()


@contextmanager
def _blamed_on_peer() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise BenchError(f"{type(error).__name__}: {error}") from error

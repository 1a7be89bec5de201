"""Ingest, scans, batch search and upkeep on Ray. It needs `pip install 'hashlake[ray]'`.

Handles are pickled for the workers, so the store must be one that they all can reach.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from math import isqrt
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import ray
from ray.data import Dataset, Datasink, Datasource, ReadTask
from ray.data.block import BlockAccessor, BlockMetadata

from hashlake import Compacted, InvalidInputError, Scan, Store, Written, _native
from hashlake._input import Data
from hashlake._operation import Stream, block
from hashlake._rows import Rows
from hashlake._transaction import IndexOptions, UpsertOptions

__all__ = ["Sink", "Source", "compact", "read", "reindex", "search", "write"]

_ROWS_A_TASK = 250_000
_LEAST_SAMPLE = 20_000
_SAMPLE_A_CELL = 64


def read(scan: Scan, **ray_options: Any) -> Dataset:
    """The rows of `store.scan(...)` as a dataset. The options are `ray.data.read_datasource`'s."""
    return ray.data.read_datasource(Source(scan), **ray_options)


class Source(Datasource):
    """A scan, with its columns, its filter and its commit, split among tasks.

    One task reads a scan that has an order, a limit or a sample.
    """

    def __init__(self, scan: Scan) -> None:
        super().__init__()
        self._scan = scan

    def get_name(self) -> str:
        return "Hashlake"

    def estimate_inmemory_data_size(self) -> int | None:
        info = self._scan._store._native.info().wait()
        return info.bytes if any(it.name in self._scan.columns for it in info.vectors) else None

    def get_read_tasks(
        self, parallelism: int, per_task_row_limit: int | None = None, data_context: Any = None
    ) -> list[ReadTask]:
        unknown = BlockMetadata(num_rows=None, size_bytes=None, exec_stats=None)
        schema = pa.schema(self._scan)
        if not self._scan._is_divisible:
            return [ReadTask(partial(_read_all, self._scan), unknown, schema, per_task_row_limit)]
        shares = _native.split_scan(self._scan._store._native, parallelism).wait()
        return [
            ReadTask(partial(_read_share, self._scan, share), unknown, schema, per_task_row_limit)
            for share in shares
        ]


def _read_all(scan: Scan) -> Iterator[pa.Table]:
    return (rows.to_arrow() for rows in scan.batches())


def _read_share(scan: Scan, share: bytes) -> Iterator[pa.Table]:
    for rows in Stream(_native.scan_share(scan._bind(), share).wait(), Rows):
        yield rows.to_arrow()


def write(
    dataset: Dataset,
    store: Store,
    *,
    rows_per_task: int = _ROWS_A_TASK,
    ray_remote_args: dict[str, Any] | None = None,
    **options: Unpack[UpsertOptions],
) -> Written:
    """Upserts a dataset in one commit, with the options of `Store.upsert`.

    It materializes the dataset, to count it and to train the index on a random sample. For one
    that is too large for that, give a `Sink` a sample of your own.
    """
    _native.WriteOptions(**store._begin(dict(options))[1])  # Refuses bad options before any work.
    dataset = dataset.materialize()
    rows = dataset.count()
    wanted = max(_LEAST_SAMPLE, _SAMPLE_A_CELL * options.get("cells", isqrt(rows)))
    sample = dataset.random_sample(wanted / rows, seed=0) if rows > wanted else dataset
    blocks = sample.iter_batches(batch_size=None, batch_format="pyarrow")
    sink = Sink(store, map(_plain, blocks), rows, rows_per_task=rows_per_task, **options)
    dataset.write_datasink(sink, ray_remote_args=ray_remote_args or {})
    return sink.written or store.upsert([], **options)


class Sink(Datasink[tuple[int, bytes]]):
    """For `Dataset.write_datasink`: tasks upload segments, and the driver commits them at once.

    The constructor trains the index that the tasks will share, and stores it. If an id comes
    twice, the later task's row wins.

    Args:
        store: The track to write.
        sample: Rows representative of the dataset, in any form that `Store.upsert` takes.
        rows: About how many rows the dataset has.
        rows_per_task: The minimum number of rows for a task, and so the size of a segment.
        options: Those of `Store.upsert`.
    """

    written: Written | None = None
    """The result of the commit, once it has succeeded."""

    def __init__(
        self,
        store: Store,
        sample: Data,
        rows: int,
        *,
        rows_per_task: int = _ROWS_A_TASK,
        **options: Unpack[UpsertOptions],
    ) -> None:
        self._store, self._options, self._rows_per_task = store, options, rows_per_task
        store.refresh()
        transaction, others = store._begin(dict(options))
        # Skip the sample's bad rows. The task that writes such a row reports it.
        transaction.upsert(sample, **(others | {"skip_bad_rows": True}))
        self._plan = _native.into_plan(transaction._native, rows).wait()

    def get_name(self) -> str:
        return "Hashlake"

    @property
    def min_rows_per_write(self) -> int:
        return self._rows_per_task

    def write(self, blocks: Iterable[Any], ctx: Any) -> tuple[int, bytes]:
        transaction, others = self._store._begin(dict(self._options))
        _native.use_plan(transaction._native, self._plan).wait()
        transaction.upsert(
            (_plain(BlockAccessor.for_block(it).to_arrow()) for it in blocks), **others
        )
        return ctx.task_idx, _native.into_part(transaction._native).wait()

    def on_write_complete(self, write_result: Any) -> None:
        transaction, _ = self._store._begin(dict(self._options))
        for _, part in sorted(dict(write_result.write_returns).items()):
            _native.add_part(transaction._native, part).wait()
        self.written = transaction.commit()


def _plain(table: pa.Table) -> pa.Table:
    """Ray keeps NumPy's rows in extension types of its own, some of which are not plain lists."""
    for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        kind = column.type
        if isinstance(kind, pa.BaseExtensionType) and pa.types.is_struct(kind.storage_type):
            lists = [chunk.storage.field("data") for chunk in column.chunks]
            table = table.set_column(at, name, pa.chunked_array(lists))
    return table


def search(
    queries: Dataset,
    store: Store,
    *,
    vector: str = "vector",
    key: str = "id",
    actors: int = 2,
    batch_size: int = 1024,
    prefetch: bool = False,
    ray_remote_args: dict[str, Any] | None = None,
    **options: Any,
) -> Dataset:
    """The hits of every query, all as of the store's current commit.

    Args:
        queries: A dataset with a row for each query.
        store: The track to search.
        vector: The column of the queries' vectors.
        key: The column that tells queries apart. Its value is each hit's `_query`.
        actors: The most actors to search with. Each keeps a cache of its own.
        batch_size: How many queries are searched together, sharing their reads.
        prefetch: Whether each actor first reads the whole track.
        ray_remote_args: The resources of each actor.
        options: Those of `Store.search`, such as `k`, `where` and `select`.
    """
    pinned = block(store._pinned())
    pinned.search(np.empty((0, 1)), **options)  # Refuses bad options before any work.
    return queries.map_batches(
        _Searcher,
        fn_constructor_args=(pinned, vector, key, prefetch, options),
        compute=ray.data.ActorPoolStrategy(min_size=1, max_size=actors),
        batch_size=batch_size,
        batch_format="pyarrow",
        **(ray_remote_args or {}),
    )


class _Searcher:
    def __init__(
        self, store: Store, vector: str, key: str, prefetch: bool, options: dict[str, Any]
    ) -> None:
        self._store, self._vector, self._key, self._options = store, vector, key, options
        if prefetch:
            store.prefetch()

    def __call__(self, queries: pa.Table) -> pa.Table:
        if missing := {self._vector, self._key} - set(queries.column_names):
            raise InvalidInputError(f"the queries have no column {min(missing)!r}")
        vectors = list(queries[self._vector].to_numpy(zero_copy_only=False))
        hits = self._store.search(vectors, **self._options).to_arrow()
        return hits.set_column(0, "_query", queries[self._key].take(hits["_query"]))


def compact(
    store: Store, *, tasks: int | None = None, ray_remote_args: dict[str, Any] | None = None
) -> Compacted:
    """As `Store.compact`, with a task and a segment for each range of keys or of cells.

    By default there is a task for each of the cluster's cores. The cost is not counted.
    """
    return _rewrite(store, None, tasks, ray_remote_args) or store.compact()


def reindex(
    store: Store,
    *,
    using: str | None = None,
    tasks: int | None = None,
    ray_remote_args: dict[str, Any] | None = None,
    **options: Unpack[IndexOptions],
) -> Compacted:
    """As `compact`, under a new index with the settings of `Store.reindex`."""
    if done := _rewrite(store, _native.Reindex(using=using, **options), tasks, ray_remote_args):
        return done
    store.reindex(using=using, **options)
    return store.compact()


def _rewrite(
    store: Store,
    how: _native.Reindex | None,
    tasks: int | None,
    ray_remote_args: dict[str, Any] | None,
) -> Compacted | None:
    """Runs a compaction or reindex as rounds of Ray tasks. Returns None if there are no rows."""
    if tasks is None:
        tasks = max(1, int(ray.cluster_resources().get("CPU", 1)))
    if (planned := _native.plan_rewrite(store._native, how, tasks).wait()) is None:
        return None
    (rewrite, count), done = planned, None
    run = ray.remote(_run_task).options(**(ray_remote_args or {}))
    while count:
        shared = ray.put(rewrite)
        outcomes = ray.get([run.remote(store, shared, task) for task in range(count)])
        rewrite, count, done = _native.end_round(store._native, rewrite, outcomes).wait()
    return done


def _run_task(store: Store, rewrite: bytes, task: int) -> bytes:
    return _native.run_task(store._native, rewrite, task).wait()

"""The handle that users hold."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Unpack

from hashlake import _native
from hashlake._blobs import Blobs
from hashlake._cartridge import Cartridge
from hashlake._documents import Documents
from hashlake._history import History
from hashlake._input import Data
from hashlake._operation import operation
from hashlake._reports import (
    Compacted,
    Info,
    MemoryInfo,
    PlanStep,
    Prefetched,
    Recall,
    Reindexed,
    Written,
)
from hashlake._rows import Hits, Rows, listed
from hashlake._scan import Scan
from hashlake._transaction import (
    CommitOptions,
    FileOptions,
    Ids,
    IndexOptions,
    Paths,
    Transaction,
    UpsertOptions,
)

if TYPE_CHECKING:
    from hashlake.hdc import Hdc
    from hashlake.neural import Neural


class Store(History):
    """A handle on one track of one branch of a store. `hashlake.open` makes one.

    It reads one snapshot until it is refreshed, and always sees its own writes. Threads can share
    it, a forked child can use it, and it can be pickled.
    """

    @operation
    async def search(
        self,
        vector: Any = None,
        k: int = 10,
        *,
        like: int | str | None = None,
        text: str | Sequence[str] | None = None,
        keywords: str | None = None,
        using: str | None = None,
        where: str | None = None,
        params: Sequence[Any] = (),
        select: str | Sequence[str] | None = None,
        recall: float | None = None,
        nprobe: int | None = None,
        exact: bool = False,
        max_hamming: int | None = None,
        prefix_bits: int | None = None,
        tables: int | None = None,
    ) -> Hits:
        """Finds the nearest rows: `k` for each query, or all that match if those are fewer.

        Args:
            vector: One vector, or a list or a matrix of them, which share their reads.
            k: How many hits each query gets.
            like: Search with the vector of the row that has this id.
            text: Search with one text or many, as the track's model embeds them.
            keywords: Alone, a keyword search. With any of the three above, a hybrid one.
            using: The vector column to search. The default is the track's first.
            where: Rank only the rows that match this SQL condition.
            params: The value of each `?` in `where`.
            select: The columns to return after the id. The default is all but the vectors.
            recall: The least share of the true nearest rows to find, on average. Default: 0.95.
            nprobe: Probe this many cells, in place of aiming for a recall.
            exact: Score every row exactly (brute force).
            max_hamming: With `nprobe`, let a probe of an LSH index flip at most this many bits.
            prefix_bits: With `nprobe`, widen a probe to the cells that share this many leading
                bits of its key.
            tables: With `nprobe`, probe only this many of the index tables.
        """
        levers = max_hamming, prefix_bits, tables
        settings = _native.Settings(
            k, where, params, listed(select), recall, nprobe, exact, levers, using
        )
        return Hits(*await settings.search(self._native, vector, like, listed(text), keywords))

    @operation
    async def explain(
        self,
        vector: Any = None,
        k: int = 10,
        *,
        like: int | str | None = None,
        text: str | Sequence[str] | None = None,
        keywords: str | None = None,
        using: str | None = None,
        where: str | None = None,
        params: Sequence[Any] = (),
        select: str | Sequence[str] | None = None,
        recall: float | None = None,
        nprobe: int | None = None,
        exact: bool = False,
        max_hamming: int | None = None,
        prefix_bits: int | None = None,
        tables: int | None = None,
    ) -> list[PlanStep]:
        """The steps that `search` would take with these arguments. It reads no row."""
        levers = max_hamming, prefix_bits, tables
        settings = _native.Settings(
            k, where, params, listed(select), recall, nprobe, exact, levers, using
        )
        return await settings.explain(self._native, vector, like, listed(text), keywords)

    @operation
    async def get(self, ids: Ids, *, select: str | Sequence[str] | None = None) -> Rows:
        """The rows with these ids, in the same order. Ids with no row are left out."""
        return Rows(await self._native.get(ids, listed(select)))

    @operation
    async def scan(
        self,
        select: str | Sequence[str] | None = None,
        *,
        where: str | None = None,
        params: Sequence[Any] = (),
        since: str | dt.date | None = None,
        until: str | dt.date | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
        sample: int | None = None,
        seed: int = 0,
    ) -> Scan:
        """The rows of the current commit, to be read later. Only the wanted bytes are fetched.

        Args:
            select: Only these columns. `_time`, `_sequence` and `_uri` can be named too.
            where: Only the rows that match this SQL condition.
            params: The value of each `?` in `where`.
            since: Only the rows whose time is this or later. A time with no zone is UTC.
            until: Only the rows whose time is before this.
            order_by: Sort the rows, as in "at desc" or "tenant, at desc". Nulls come last.
            limit: At most this many rows: the first in that order, or else any.
            sample: Only a uniform sample of this many of the matching rows, taken before any order
                or limit.
            seed: With the rows' ids, this alone decides the sample.
        """
        order = order_by if isinstance(order_by, str | None) else ", ".join(order_by) or None
        drawn = None if sample is None else (sample, seed)
        arguments = (listed(select), where, params, since, until, order, limit, drawn)
        empty = await _native.Scan(self._native, *arguments).empty()
        return Scan(await self._pinned(), deepcopy(arguments), empty)

    @operation
    async def count(self, where: str | None = None, params: Sequence[Any] = ()) -> int:
        """The number of rows, or of those that match a SQL condition with these parameters."""
        return await self._native.count(where, params)

    @operation
    async def info(self) -> Info:
        """Describes the track."""
        return await self._native.info()

    @operation
    async def prefetch(self) -> Prefetched:
        """Reads the track into the caches. If it fits, queries then make no request."""
        return await self._native.prefetch()

    @operation
    async def upsert(self, rows: Data, **options: Unpack[UpsertOptions]) -> Written:
        """Adds rows in one commit, replacing any with the same ids.

        Args:
            rows: An Arrow table or stream, a pandas or Polars frame, a matrix of vectors, a dict
                of columns, one row as a dict, or a list or a generator of rows or of tables.
            options: See `WriteOptions` and `CommitOptions`.
        """
        transaction, others = self._begin(options)
        await transaction.upsert.aio(rows, **others)
        return await transaction.commit.aio()

    @operation
    async def ingest(
        self, files: Paths, *, reading: FileOptions | None = None, **options: Unpack[UpsertOptions]
    ) -> Written:
        """Adds the rows of files, folders or URLs in one commit, as the command's `ingest` does.

        Any guess that it has to make is logged as a warning.
        """
        transaction, others = self._begin(options)
        await transaction.ingest.aio(files, reading=reading, **others)
        return await transaction._native.commit(**transaction._options, of_files=True)

    @operation
    async def delete(
        self,
        ids: Ids | None = None,
        *,
        where: str | None = None,
        params: Sequence[Any] = (),
        **options: Unpack[CommitOptions],
    ) -> Written:
        """Deletes rows by id, or those that match a SQL condition, in one commit."""
        transaction = self.transaction(**options)
        await transaction.delete.aio(ids, where=where, params=params)
        return await transaction.commit.aio()

    def hdc(self, name: str) -> Hdc:
        """The hyperdimensional memory with this name."""
        from hashlake.hdc import Hdc

        return Hdc(self, name)

    def neural(self, name: str, path: str | os.PathLike[str] | None = None) -> Neural:
        """The neural index with this name. With a `path`, it keeps a working copy in that file."""
        from hashlake.neural import Neural

        return Neural(self, name, path)

    def cartridge(self, name: str) -> Cartridge:
        """The cartridge (a property graph) with this name. The first write creates it."""
        return Cartridge(self, name)

    def transaction(self, **options: Unpack[CommitOptions]) -> Transaction:
        """Begins a transaction on this handle's branch."""
        return Transaction(self, options)

    @operation
    async def compact(self) -> Compacted:
        """Rewrites the track without its replaced and deleted rows, while others use it."""
        return await self._native.compact()

    def documents(self, name: str) -> Documents:
        """The memory of documents with this name. The first write creates it."""
        return Documents(self, name)

    def blobs(self) -> Blobs:
        """The store's blobs: files stored by name."""
        return Blobs(self)

    @operation
    async def memories(self) -> list[MemoryInfo]:
        """Every memory, sorted by name. Blobs are not included: see `blobs`."""
        return await _native.memories(self._native)

    @operation
    async def compact_memories(self) -> int:
        """Rewrites each memory as one layer, so that `gc` can free what was deleted from it.

        Returns how many fewer layers there are.
        """
        return await _native.compact_memories(self._native)

    @operation
    async def reindex(
        self, *, step: bool = False, using: str | None = None, **options: Unpack[IndexOptions]
    ) -> Reindexed:
        """Gives the track a new index, while others read and write it.

        The track keeps any setting that is not given, unless `index` is "auto". With `step`, it
        only splits large cells and merges small ones, and rewrites the rows of those. `using`
        names the vector column, if it is not the first.
        """
        return await _native.Reindex(step=step, using=using, **options).run(self._native)

    @operation
    async def recall(
        self,
        vectors: Any = None,
        k: int = 10,
        *,
        sample: int = 200,
        using: str | None = None,
        where: str | None = None,
        params: Sequence[Any] = (),
        recall: float | None = None,
        nprobe: int | None = None,
        max_hamming: int | None = None,
        prefix_bits: int | None = None,
        tables: int | None = None,
    ) -> Recall:
        """Measures a search's recall against an exact search, which reads every row once.

        With no `vectors`, the queries are `sample` of the track's own rows. The other arguments
        are those of `search`.
        """
        levers = max_hamming, prefix_bits, tables
        settings = _native.Settings(k, where, params, None, recall, nprobe, False, levers, using)
        return await _native.recall(self._native, vectors, sample, settings)

    def _begin(self, options: Any) -> tuple[Transaction, Any]:
        """Begins a transaction with the commit options, and returns it with the other options."""
        own = {name: options.pop(name) for name in CommitOptions.__annotations__ if name in options}
        return self.transaction(**own), options

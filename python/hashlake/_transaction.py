"""Transactions, which make many writes in one commit."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypedDict, Unpack

from hashlake import _native
from hashlake._blobs import Content, frozen
from hashlake._errors import Error, InvalidInputError
from hashlake._handle import Handle
from hashlake._input import Data, batches
from hashlake._operation import block, operation
from hashlake._reports import Ingested, Written

if TYPE_CHECKING:
    from hashlake.hdc import Key, Scalar

Ids: TypeAlias = int | str | Iterable[Any]
Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


class IndexOptions(TypedDict, total=False):
    """Index settings. By default they are chosen to suit the number of rows."""

    index: Literal["auto", "lsh", "ivf", "imi"]
    cells: int
    tables: int
    """The number of index tables: independent indexes of every row, each of which is probed."""
    replicate_probes: int
    """Replicate each row's code and id in this many neighbouring cells."""


class VectorOptions(IndexOptions, total=False):
    """The settings of a vector column."""

    metric: Literal["cosine", "l2", "dot"]
    precision: Literal["f32", "f16"]
    """The floats in which it is stored. Vectors are always read as 32-bit floats."""
    embed: str
    """The text column to make the vectors from."""
    model: str
    """The name of the embedding model."""


class WriteOptions(VectorOptions, total=False):
    """How to write rows to a track. All are optional, and a track remembers its first write's."""

    id: str
    """The column of ids, if it is not called `id`. Rows without one are numbered."""
    vector: str | Sequence[str] | Mapping[str, VectorOptions]
    """The column of vectors, if it is neither called `vector` nor the only list of numbers. For
    several, their names, or a dict of each name to its own settings."""
    optional_vectors: bool
    """Let rows lack a vector from now on, and let a new track have none."""
    cluster_by: str | Sequence[str]
    """The columns in whose order the track stores its rows, so that a filter on them reads only its
    own rows. The default is the time, if there is a time column; `[]` orders rows by cell."""
    time: str
    """The column that gives each row its time. Other rows take the time of their commit."""
    keywords: str
    """The text column that keyword search covers."""
    skip_bad_rows: bool
    """Leave out rows with a bad id or vector, and report them, instead of failing."""


class FileOptions(TypedDict, total=False):
    """Settings for what a file leaves ambiguous. An error says when one of these is needed."""

    format: str
    encoding: str
    date_order: Literal["dmy", "mdy"]
    decimal: Literal["point", "comma"]
    text_columns: Sequence[str]


class CommitOptions(TypedDict, total=False):
    """A commit's message and preconditions."""

    message: str
    idempotency_key: str
    """Write nothing if a commit already has this key, so that a retried job writes once."""
    if_unchanged_since: str
    """Raise `ConflictError` unless this is still the latest commit."""


class UpsertOptions(WriteOptions, CommitOptions):
    """The options of a write that is a commit of its own."""


class Transaction:
    """Writes to the tracks, memories and blobs of a branch, which are committed atomically.

    As a context manager, it commits when the block ends, unless that is by an exception. Rows are
    uploaded as they come, but nobody sees them before the commit.
    """

    written: Written | None = None
    """The result of the commit, once it has succeeded."""

    def __init__(self, store: Handle, options: CommitOptions) -> None:
        if unknown := options.keys() - CommitOptions.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        self._store, self._options = store, options
        self._open: _native.Transaction | None = _native.Transaction(store._native)
        self._process = os.getpid()
        self._has_failed = False

    @operation
    async def upsert(
        self, rows: Data, *, track: str | None = None, **options: Unpack[WriteOptions]
    ) -> None:
        """Adds rows, as `Store.upsert` takes them, to the store's track or to `track`.

        If it fails after some of the rows have been added, the transaction is abandoned.
        """
        parsed, taken = _native.WriteOptions(**options), 0
        named = options.get("vector") or "vector"
        try:
            async for batch in batches(
                rows, named if isinstance(named, str) else next(iter(named))
            ):
                try:
                    await self._native.upsert(self._track(track), batch, parsed)
                except Error as error:
                    error.row = None if error.row is None else error.row + taken
                    raise
                taken += len(batch)
            if not taken and options.get("cluster_by") is not None:
                await self._native.upsert(
                    self._track(track), _native.Batch.from_rows([], 0), parsed
                )
        except BaseException as error:
            if taken or not isinstance(error, Exception):
                self._fail()
            raise

    @operation
    async def ingest(
        self,
        files: Paths,
        *,
        track: str | None = None,
        reading: FileOptions | None = None,
        **options: Unpack[WriteOptions],
    ) -> Ingested:
        """Adds the rows of files, as `Store.ingest` does. A failure abandons the transaction."""
        names = [files] if isinstance(files, str | os.PathLike) else files
        found = _native.Files(
            [os.fsdecode(name) for name in names],
            self._store._options["storage_options"],
            **(reading or {}),
        )
        parsed = _native.WriteOptions(**options)
        try:
            return await found.ingest(self._native, self._track(track), parsed)
        except BaseException:
            self._fail()
            raise

    @operation
    async def delete(
        self,
        ids: Ids | None = None,
        *,
        where: str | None = None,
        params: Sequence[Any] = (),
        track: str | None = None,
    ) -> None:
        """Deletes rows by id, or those that match a SQL condition when `commit` is called."""
        await self._native.delete(self._track(track), ids, where, params)

    @operation
    async def put_hdc(
        self,
        memory: str,
        key: Key,
        value: bytes | str,
        *,
        id: str | None = None,
        tags: Iterable[str] = (),
        metadata: Mapping[str, Scalar] | None = None,
    ) -> str:
        """Stores an item in a hyperdimensional memory, and returns its id."""
        from hashlake.hdc import native_put

        put = native_put(key, value, id, tags, metadata)
        return await _native.Hdc.put_in(self._native, memory, put)

    @operation
    async def delete_hdc(self, memory: str, id: str) -> None:
        """Deletes an item from a hyperdimensional memory, if it is there."""
        await _native.Hdc.delete_in(self._native, memory, id)

    @operation
    async def put_document(self, memory: str, key: str, value: Any) -> None:
        """Stores a document under a key, in the memory named `memory`."""
        await _native.Documents.put_in(self._native, memory, key, value)

    @operation
    async def delete_document(self, memory: str, key: str) -> None:
        """Deletes a document from the memory named `memory`."""
        await _native.Documents.delete_in(self._native, memory, key)

    @operation
    async def put_blob(self, name: str, content: Content) -> None:
        """Puts a blob, as `Blobs.put` does. A path or a file is not read until the commit."""
        await _native.Blobs.put_in(self._native, name, frozen(content))

    @operation
    async def delete_blob(self, name: str) -> None:
        """Deletes a blob, if it exists."""
        await _native.Blobs.delete_in(self._native, name)

    @operation
    async def commit(self) -> Written:
        """Commits all the writes atomically and exactly once, even with concurrent writers."""
        native, self._open = self._native, None
        self.written = await native.commit(**self._options)
        return self.written

    def abandon(self) -> None:
        """Ends the transaction with no commit. What it has uploaded is left for `gc`."""
        self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        block(self.__aexit__(kind, error, trace))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if kind is not None:
            self.abandon()
        elif self._open is not None or self._has_failed:
            await self.commit.aio()

    @property
    def _native(self) -> _native.Transaction:
        if self._has_failed:
            raise InvalidInputError("a write failed half done, so the transaction was abandoned")
        if self._open is None:
            raise InvalidInputError("the transaction has ended")
        if self._process != os.getpid():
            raise InvalidInputError("a transaction belongs to the process that began it")
        return self._open

    def _fail(self) -> None:
        self._open, self._has_failed = None, True

    def _track(self, name: str | None) -> str:
        return self._store.track_name if name is None else name

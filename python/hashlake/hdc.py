"""Hyperdimensional memory: values under long binary keys, looked up by similarity.

>>> import hashlake
>>> facts = hashlake.open("memory://", create=True).hdc("facts")
>>> facts.create(text_encoder="char-ngrams:3")
True
>>> item = facts.put("harbour pilot", "Call channel 12", tags=["sea"])
>>> facts.recall("harbor pilots", min_similarity=0.6)[0].item.value
b'Call channel 12'
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict, Unpack, cast

from hashlake import _native
from hashlake._errors import CorruptError, InvalidInputError, NotFoundError, UnsupportedError
from hashlake._handle import Handle
from hashlake._native import Hypervector
from hashlake._operation import operation
from hashlake._record import Record

__all__ = [
    "CorruptSnapshotError",
    "DimensionMismatchError",
    "Hdc",
    "Hypervector",
    "Info",
    "Item",
    "Match",
    "NotFoundError",
    "Put",
    "Report",
    "Settings",
    "Thresholds",
    "UnsupportedSpecVersionError",
    "ValueTooLargeError",
    "bundle",
    "open_sqlite",
]

Key: TypeAlias = str | Hypervector | Iterable[float]
"""Text, a hypervector, or an embedding as a list or an array."""
Scalar: TypeAlias = str | int | float | bool | None
Path: TypeAlias = str | os.PathLike[str]


class DimensionMismatchError(InvalidInputError):
    """A hypervector, an embedding or a file does not match the memory's dimension."""


class ValueTooLargeError(InvalidInputError):
    """A value is over the memory's cap."""


class CorruptSnapshotError(CorruptError):
    """A KMF file is cut short or damaged."""


class UnsupportedSpecVersionError(UnsupportedError):
    """A KMF file is of a later version."""


class Thresholds(TypedDict, total=False):
    """The thresholds at which consolidation moves or archives items."""

    pull_threshold: int
    """Two items' keys move closer once more than this many recalls returned both: 32 by default."""
    cold_days: int
    """An item is archived once it has been unused for more than this many days: 30 by default."""
    cold_min_access: int
    """An item that was recalled this often is never archived: 3 by default."""


class Settings(Thresholds, total=False):
    """What is fixed when a memory is created. `docs/hdc.md` explains each."""

    dimension: int
    text_encoder: str
    """`whole`, `words`, `unicode-words`, `word-ngrams:N` or `char-ngrams:N`."""
    embedding_encoder: Literal["projection", "level"]
    embedding_length: int | None
    value_cap: int
    k: int
    min_similarity: float
    compression_level: int | None
    auto_consolidate: bool
    interval_ms: int
    window: int


# Where each setting is in the stored form: its group, if it has one, and its name.
_STORED = {
    "dimension": ("", "dimension"),
    "text_encoder": ("encoder", "text"),
    "embedding_encoder": ("encoder", "embedding"),
    "embedding_length": ("encoder", "embeddingLength"),
    "value_cap": ("", "valueCapBytes"),
    "k": ("", "defaultTopK"),
    "min_similarity": ("", "defaultMinSimilarity"),
    "compression_level": ("", "compressionLevel"),
    "auto_consolidate": ("consolidation", "enabled"),
    "interval_ms": ("consolidation", "intervalMs"),
    "window": ("consolidation", "window"),
    "pull_threshold": ("consolidation", "pullThreshold"),
    "cold_days": ("consolidation", "coldDays"),
    "cold_min_access": ("consolidation", "coldMinAccess"),
}


class Put(TypedDict):
    """One item of `Hdc.put_many`, as the arguments of `Hdc.put`."""

    key: Key
    value: bytes | str
    id: NotRequired[str]
    tags: NotRequired[Iterable[str]]
    metadata: NotRequired[Mapping[str, Scalar]]


class Item(Record):
    """A stored item. Times are in milliseconds since 1970, and count only recorded recalls."""

    id: str
    key: Hypervector
    value: bytes
    tags: list[str]
    metadata: dict[str, Scalar]
    created_at: int
    access_count: int
    last_accessed_at: int
    archived: bool


class Match(Record):
    """An item that a recall found. Unrelated keys have a similarity of about 0.5."""

    item: Item
    similarity: float


class Report(Record):
    """What a pass of consolidation did."""

    pairs_pulled: int
    bits_flipped: int
    archived: int
    bundles: int


class Info(Record):
    """A memory's size and settings. `items` includes the `archived` ones."""

    items: int
    archived: int
    created_at: int
    settings: Settings


class Hdc:
    """A hyperdimensional memory, from `Store.hdc` or `open_sqlite`. The first write creates it.

    The first recall loads every key into this handle, so keep it.
    """

    def __init__(self, home: Handle | str, name: str) -> None:
        self._home, self.name = home, name
        self._open: tuple[object, _native.Hdc] | None = None

    @operation
    async def create(self, **settings: Unpack[Settings]) -> bool:
        """Creates the memory with these settings, and returns False if it already has them."""
        return await self._native.create(_json(_stored({}, settings, Settings)))

    @operation
    async def info(self) -> Info:
        """The memory's size and settings."""
        config = json.loads(await self._native.config())
        flat = {ours: config.get(group, config)[name] for ours, (group, name) in _STORED.items()}
        items, archived, created_at = await self._native.size()
        settings = cast(Settings, flat)
        return Info(items=items, archived=archived, created_at=created_at, settings=settings)

    @operation
    async def encode(self, key: Key) -> Hypervector:
        """The hypervector that this memory makes of a text or an embedding."""
        return await self._native.encode(key)

    @operation
    async def put(
        self,
        key: Key,
        value: bytes | str,
        *,
        id: str | None = None,
        tags: Iterable[str] = (),
        metadata: Mapping[str, Scalar] | None = None,
    ) -> Item:
        """Stores an item in one commit.

        An item with the same id is replaced, but keeps its creation time and access count.
        """
        return await self._native.put(native_put(key, value, id, tags, metadata))

    @operation
    async def put_many(self, items: Iterable[Put]) -> list[str]:
        """Stores items in one commit, and returns their ids."""
        return await self._native.put_many([native_put(**item) for item in items])

    @operation
    async def get(self, id: str) -> Item:
        """The item with this id. Raises `NotFoundError` if there is none."""
        return await self._native.get(id)

    @operation
    async def delete(self, id: str) -> bool:
        """Deletes an item, and returns whether it was there."""
        return await self._native.delete(id)

    @operation
    async def recall(
        self,
        cue: Key,
        k: int | None = None,
        *,
        min_similarity: float | None = None,
        tags: Iterable[str] = (),
        metadata: Mapping[str, Scalar] | None = None,
    ) -> list[Match]:
        """The items most similar to a cue, among those with all these tags and metadata.

        It writes nothing: the handle buffers the accesses until `record` is called.
        """
        call = self._native.recall([cue], k, min_similarity, _tags(tags), _json(metadata))
        return (await call)[0]

    @operation
    async def recall_many(
        self,
        cues: Iterable[Key],
        k: int | None = None,
        *,
        min_similarity: float | None = None,
        tags: Iterable[str] = (),
        metadata: Mapping[str, Scalar] | None = None,
    ) -> list[list[Match]]:
        """The matches of each cue. Many cues share one pass over the keys, which is faster."""
        if isinstance(cues, str):
            raise TypeError("cues must be a list of cues, not one str")
        return await self._native.recall(
            list(cues), k, min_similarity, _tags(tags), _json(metadata)
        )

    @operation
    async def record(self) -> int:
        """Commits the buffered accesses, and returns the number of recalls."""
        return await self._native.record()

    @operation
    async def consolidate(self, **thresholds: Unpack[Thresholds]) -> Report:
        """Moves the keys of items recalled together closer, and archives seldom used items."""
        config = _stored(json.loads(await self._native.config()), thresholds, Thresholds)
        return await self._native.consolidate(_json(config["consolidation"]))

    @operation
    async def import_kmf(self, path: Path) -> int:
        """Imports a KMF file (Smritidb's format) atomically, and returns the number of items."""
        return await self._native.import_kmf(path)

    @operation
    async def export_kmf(
        self, path: Path, dialect: Literal["reference", "draft"] = "reference"
    ) -> int:
        """Writes the memory as a KMF file, and returns the number of items."""
        return await self._native.export_kmf(path, dialect)

    @property
    def _native(self) -> _native.Hdc:
        """The native memory, reopened if the store was, or for SQLite after any fork."""
        home = self._home
        owner = os.getpid() if isinstance(home, str) else home._native
        if self._open is None or self._open[0] != owner:
            if self._open is not None:
                _inherited.append(self._open)
            if isinstance(home, str):
                self._open = owner, _native.Hdc.sqlite(home, self.name, False)
            else:
                self._open = owner, _native.Hdc(home._native, self.name)
        return self._open[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_open": None}

    def __repr__(self) -> str:
        return f"<hashlake.hdc.Hdc {self.name!r} in {self._home!r}>"


# Handles inherited across a fork. They are leaked, since a child must not close its parent's.
_inherited: list[object] = []


def open_sqlite(path: Path, name: str, *, create: bool = False) -> Hdc:
    """The memory `name` in one SQLite file. A missing file is made only if `create` is set."""
    memory = Hdc(os.path.realpath(path), name)
    memory._open = os.getpid(), _native.Hdc.sqlite(path, name, create)
    return memory


def bundle(members: Iterable[Hypervector]) -> Hypervector:
    """Superposes hypervectors: each bit is the majority's, so the result resembles them all."""
    return Hypervector.bundle(list(members))


def native_put(
    key: Key,
    value: bytes | str,
    id: str | None = None,
    tags: Iterable[str] = (),
    metadata: Mapping[str, Scalar] | None = None,
) -> tuple[Key, bytes, str | None, list[str], str]:
    payload = value.encode() if isinstance(value, str) else bytes(memoryview(value))
    return key, payload, id, _tags(tags), _json(metadata)


def _tags(tags: Iterable[str]) -> list[str]:
    return [tags] if isinstance(tags, str) else list(tags)


def _json(fields: Mapping[str, object] | None) -> str:
    def scalar(value: Any) -> object:
        """NumPy's numbers become Python's."""
        if hasattr(value, "item") and not getattr(value, "shape", ()):
            return value.item()
        raise TypeError(f"expected text, a number, a bool or None, not {type(value).__name__}")

    try:
        return json.dumps(dict(fields or {}), allow_nan=False, default=scalar)
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"expected finite scalars: {error}") from None


def _stored(config: dict[str, Any], given: Mapping[str, object], allowed: type) -> dict[str, Any]:
    for ours, value in given.items():
        if ours not in allowed.__annotations__:
            raise TypeError(f"unexpected keyword argument {ours!r}")
        group, name = _STORED[ours]
        (config.setdefault(group, {}) if group else config)[name] = value
    return config

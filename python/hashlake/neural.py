"""The neural index: a local HNSW graph of a track's rows, with a reranker trained on feedback.

>>> import hashlake
>>> store = hashlake.open("memory://", create=True)
>>> store.upsert({"vector": [[1, 0], [1, 0.2], [0, 1]]}).rows
3
>>> index = store.neural("taste")
>>> index.build().rows
3
>>> index.learn([{"vector": [1, 0.05], "relevant": [1]}])
>>> index.search([1, 0.05], k=1).ids
[1]
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from hashlake import _native, _rows
from hashlake._blobs import BlobInfo
from hashlake._errors import InvalidInputError
from hashlake._handle import Handle
from hashlake._native import Soft
from hashlake._operation import operation
from hashlake._record import Record

__all__ = ["CaughtUp", "Feedback", "Hits", "Info", "Neural", "Soft", "TierInfo", "Trained"]

Id: TypeAlias = int | str
Expression: TypeAlias = "Id | Sequence[Expression]"
Tier: TypeAlias = Literal["hot", "warm", "cool", "cold", "archive"]
_Extras: TypeAlias = tuple[list[tuple[Id, float]], list[tuple[Id, Id, float]], Soft | None]


class Feedback(TypedDict):
    """A query, and the ids of the rows that are relevant to it."""

    vector: Any
    relevant: Iterable[Id]


class TierInfo(Record):
    """The rows in one tier, and the size of their vectors."""

    tier: Tier
    rows: int
    bytes: int


class Info(Record):
    """What a graph holds."""

    track: str
    commit: str
    """The track's commit that the graph is up to date with."""
    rows: int
    dim: int
    metric: str
    levels: int
    trained: bool
    bytes: int
    vector_bytes: int
    """How much of `bytes` is vectors and their codebooks."""
    tiers: list[TierInfo]


class CaughtUp(Record):
    """How many of the track's changed rows were applied to the graph."""

    upserted: int
    deleted: int


class Trained(Record):
    """The result of `Neural.train`."""

    improved: bool
    """Whether it found a better model. If not, the graph is as it was."""
    examples: int
    held_out: int
    before: float
    """The mean average precision on the held-out queries, before training."""
    after: float
    epochs: int


class Hits(_rows.Hits):
    """Hits, with the extra results of the search mode. For a batch, get those from `by_query()`."""

    _extras: list[_Extras]

    @property
    def attention(self) -> dict[Id, float]:
        """On request: the rows that a trained network attended to, or that a soft result blends."""
        return dict(self._own()[0])

    @property
    def edges(self) -> list[tuple[Id, Id, float]]:
        """In subgraph mode, the source, target and weight of each edge."""
        return self._own()[1]

    @property
    def soft(self) -> Soft | None:
        """In soft mode, the blend: its `vector()`, `hard()` and `gradient(upstream)`."""
        return self._own()[2]

    def by_query(self) -> list[Hits]:  # type: ignore[override]
        """Splits the hits by query."""
        parts = zip(super().by_query(), self._extras, strict=True)
        return [_hits((it._batch, it._ends, it._cost), [extras]) for it, extras in parts]

    def _own(self) -> _Extras:
        if len(self._extras) != 1:
            raise InvalidInputError("each query has its own: use by_query()")
        return self._extras[0]


class Neural:
    """This process's copy of a neural index, from `Store.neural`.

    It starts from the published graph, and catches up with the store's snapshot before each call.
    What it learns is local until it is published, and is not kept in a pickled copy.
    """

    def __init__(self, store: Handle, name: str, path: str | os.PathLike[str] | None) -> None:
        self._store, self.name, self._path = store, name, path
        self._open: tuple[object, _native.Neural] | None = None

    @operation
    async def build(
        self, config: str | Mapping[str, Mapping[str, Any]] = "", *, using: str | None = None
    ) -> Info:
        """Replaces the graph with an untrained one. The settings are TOML, or a dict of tables.

        `using` names the vector column, if it is not the first. Rows that lack it are left out.
        """
        return await self._native.build(config if isinstance(config, str) else _toml(config), using)

    @operation
    async def search(
        self,
        vector: Any = None,
        k: int = 10,
        *,
        like: Id | None = None,
        text: str | Sequence[str] | None = None,
        mode: Literal["vector", "neural", "subgraph", "soft"] = "neural",
        select: str | Sequence[str] | None = None,
        ef: int | None = None,
        depth: int = 1,
        temperature: float | None = None,
        attention: bool = False,
    ) -> Hits:
        """Finds the best rows for one vector or many, a row, or one text or many.

        Args:
            vector: One vector, or a list or a matrix of them.
            k: How many hits each query gets.
            like: Search with the vector of the row that has this id.
            text: Search with one text or many, as the track's model embeds them.
            mode: "vector" ignores what was learned; "subgraph" and "soft" add to the hits.
            select: The columns to return after the id. The default is all but the vector.
            ef: The size of the HNSW search's candidate list.
            depth: How many hops a subgraph reaches beyond the hits.
            temperature: The softmax temperature of soft mode.
            attention: Whether to fill in `Hits.attention`.
        """
        target, columns = (vector, like, _rows.listed(text)), _rows.listed(select)
        search = self._native.search(target, k, mode, ef, depth, temperature, attention, columns)
        return _hits(*await search)

    @operation
    async def train(self, feedback: Iterable[Feedback] | None = None) -> Trained:
        """Trains on feedback or, with none, on the graph's links.

        The new model is kept only if it does better on a held-out tenth of the queries. An error's
        `row` is the index of the feedback at fault.
        """
        pairs = [] if feedback is None else _pairs(feedback)
        if feedback is not None and not pairs:
            raise InvalidInputError("the feedback is empty")
        return await self._native.train(pairs)

    @operation
    async def learn(self, feedback: Iterable[Feedback]) -> None:
        """Learns online from feedback, in a few steps that update only the rows involved."""
        await self._native.learn(_pairs(feedback))

    @operation
    async def catch_up(self) -> CaughtUp:
        """Refreshes the store, and applies the track's changes to the graph."""
        return await self._native.catch_up()

    @operation
    async def retier(self, to: Tier | None = None) -> int:
        """Sets each vector's tier by its use, or moves all to `to`. Returns the number encoded."""
        return await self._native.retier(to)

    @operation
    async def maintain(self) -> CaughtUp:
        """Catches up, and then retiers and flushes if their intervals have passed."""
        return await self._native.maintain()

    @operation
    async def flush(self) -> int:
        """Makes every change so far survive a crash, and returns the pages written to its path."""
        return await self._native.flush()

    @operation
    async def publish(self) -> BlobInfo:
        """Stores the graph for other processes, in one commit. The last to publish wins."""
        return await self._native.publish()

    @operation
    async def prefetch(self) -> None:
        """Reads and checks the whole graph, so that no query waits for the disk."""
        await self._native.prefetch()

    @operation
    async def info(self) -> Info:
        """Describes the graph."""
        return await self._native.info()

    @operation
    async def remember(self, id: Id, text: str) -> list[Id]:
        """Adds a row to a track that embeds text, and returns the ids that it was linked to."""
        return await self._native.remember(id, text)

    @operation
    async def context(self, text: str, depth: int = 1) -> _rows.Hits:
        """The rows related to a text: its best hits, and then those within `depth` hops."""
        return _rows.Hits(*await self._native.context(text, depth))

    @operation
    async def ground(self, expression: Expression) -> list[float]:
        """The vector of an id, a word, or nested lists of those."""
        return await self._native.ground(expression)

    @operation
    async def lift(self, vector: Any, k: int = 10) -> list[tuple[Expression, float]]:
        """The ids, and pairs of linked ids, that best match a vector, with their scores."""
        return await self._native.lift(vector, k)

    @property
    def _native(self) -> _native.Neural:
        store = self._store._native
        if self._open is None or self._open[0] is not store:
            self._open = store, _native.Neural(store, self.name, self._path)
        return self._open[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Neural, (self._store, self.name, None)

    def __repr__(self) -> str:
        return f"<hashlake.neural.Neural {self.name!r} in {self._store.url!r}>"


def _hits(table: tuple[_native.Batch, list[int], list[int]], extras: list[_Extras]) -> Hits:
    hits = Hits(*table)
    hits._extras = extras
    return hits


def _pairs(feedback: Iterable[Feedback]) -> list[tuple[Any, Any]]:
    pairs = []
    for row, given in enumerate(feedback):
        try:
            pairs.append((given["vector"], given["relevant"]))
        except (KeyError, TypeError):
            raise InvalidInputError("feedback is a dict of vector and relevant", row) from None
    return pairs


def _toml(tables: Mapping[str, Mapping[str, Any]]) -> str:
    """Writes settings as TOML. Scalars use `json`, whose syntax for them is the same."""
    lines = []
    for table, settings in tables.items():
        if not isinstance(settings, Mapping):
            raise InvalidInputError(f"{table!r} belongs in the table 'neural' or 'tiers'")
        for key, value in settings.items():
            name, text = (json.dumps(it, ensure_ascii=False, default=str) for it in (key, value))
            lines.append(f"{json.dumps(table)}.{name} = {text}")
    return "\n".join(lines)

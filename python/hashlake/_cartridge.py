"""Cartridges: property graphs with a full-text index."""

from __future__ import annotations

import datetime as dt
import json
import os
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

from hashlake import _native
from hashlake._errors import InvalidInputError
from hashlake._handle import Handle
from hashlake._operation import operation
from hashlake._record import Record
from hashlake._rows import Rows

Json: TypeAlias = dict[str, Any]
Time: TypeAlias = str | float | dt.date
Span: TypeAlias = str | float | dt.timedelta


class RowChange(Record):
    """Some rows of a track, as they now are, or as they last were if they were removed."""

    kind: Literal["added", "changed", "removed"]
    ids: list[int | str]
    rows: Rows


class Follow(TypedDict, total=False):
    """Which edges to follow. The default is every outgoing edge that is valid now."""

    direction: Literal["out", "in", "both"]
    types: str | Sequence[str]
    min_weight: float
    max_weight: float
    valid_at: Time
    since: Time
    until: Time
    where: str
    """A query, as `search` takes it, that the returned entities must match."""


class Cartridge:
    """A property graph with a full-text index, from `Store.cartridge`.

    Operations, plans and results are dicts, with the fields that the command's JSON has. Until its
    first batch it reads as empty.
    """

    def __init__(self, store: Handle, name: str, as_of: int | None = None) -> None:
        self._store, self.name, self._as_of = store, name, as_of

    def as_of(self, txn: int) -> Cartridge:
        """A read-only view of the cartridge as it was just after transaction `txn`."""
        return Cartridge(self._store, self.name, txn)

    @operation
    async def apply(self, operations: Iterable[Mapping[str, Any]], *, message: str = "") -> Json:
        """Applies operations in one commit: all of them or, if one cannot be applied, none."""
        return dict(await _result(self._native.apply(map(_text, operations), message)))

    @operation
    async def extract(
        self, name: str, extractor: Callable[[RowChange], Any], *, rows_at_once: int = 100
    ) -> Json:
        """Runs `extractor` on the track's changes since the last run under `name`.

        `extractor` gets a batch of rows, and returns or yields the operations to apply. Under
        `extract.aio` it may be a coroutine. Each batch's operations are committed at once, so a
        run that resumes after a failure extracts no row twice.
        """
        feed = await self._native.feed(name, rows_at_once)
        for piece in range(len(feed)):
            operations = extractor(await feed.rows(piece))
            operations = await operations if isinstance(operations, Awaitable) else operations
            await feed.commit(piece, map(_text, operations))
        return dict(json.loads(feed.extracted()))

    @operation
    async def extract_columns(
        self,
        type: str,
        *,
        text: str | Sequence[str] = (),
        attributes: str | Sequence[str] = (),
        time: str | None = None,
        links: Sequence[tuple[str, str, str]] = (),
    ) -> Json:
        """Makes an entity `TYPE:ID` of each row that has changed since the last run.

        A link is `(column, edge type, target type)`, and adds an edge to each value of the column.
        """
        call = self._native.extract_columns(type, _list(text), _list(attributes), time, links)
        return dict(await _result(call))

    @operation
    async def extract_git(self, repository: str | os.PathLike[str] = ".") -> Json:
        """Adds a git repository's new commits as entities for files, people and commits."""
        return dict(await _result(self._native.extract_git(repository)))

    @operation
    async def txn(self) -> int:
        """The number of the last transaction, or 0 if there has been none."""
        return int(await _result(self._native.txn()))

    @operation
    async def get(self, id: str) -> Json | None:
        """The entity with this id, unless it is deleted or its time to live is over."""
        return await _result(self._native.get(id)) or None

    @operation
    async def get_many(self, ids: Sequence[str]) -> list[Json | None]:
        """As `get`, for many ids, which share their reads."""
        return list(await _result(self._native.get_many(_list(ids))))

    @operation
    async def history(self, id: str) -> list[Json]:
        """Every version of an entity, oldest first."""
        return list(await _result(self._native.history(id)))

    @operation
    async def evolution(self, id: str, *, since_txn: int = 0) -> list[Json]:
        """What the transactions from `since_txn` on did to an entity's relationships."""
        return list(await _result(self._native.evolution(id, since_txn)))

    @operation
    async def search(self, query: str, k: int = 10, *, half_life: Span | None = None) -> list[Json]:
        """The best matches of a query such as `pager AND (btree OR cache) type=file`."""
        return list(await _result(self._native.search(_search(query, k, half_life))))

    @operation
    async def entities(self, query: str = "*", k: int = 10) -> list[Json]:
        """As `search`, but returns whole entities."""
        return list(await _result(self._native.entities(_search(query, k))))

    @operation
    async def search_transactions(self, query: str, k: int = 10) -> list[Json]:
        """The transactions whose messages match best."""
        return list(await _result(self._native.search_transactions(_search(query, k))))

    @operation
    async def walk(self, id: str, depth: int = 3, **follow: Unpack[Follow]) -> list[Json]:
        """Every other entity reachable from `id`, once each, sorted by depth and then id."""
        return list(await _result(self._native.walk(id, _follow(follow, depth))))

    @operation
    async def related(
        self, id: str, k: int = 10, *, depth: int = 1, **follow: Unpack[Follow]
    ) -> list[Json]:
        """The `k` entities within `depth` hops whose paths from `id` weigh most."""
        return list(await _result(self._native.related(id, _follow(follow, depth), k)))

    @operation
    async def path(
        self, start: str, end: str, depth: int = 6, **follow: Unpack[Follow]
    ) -> list[Json] | None:
        """The hops of the heaviest of the shortest paths, if there is one."""
        hops = await _result(self._native.path(start, end, _follow(follow, depth)))
        return None if hops is None else list(hops)

    @operation
    async def edges(self, id: str, **follow: Unpack[Follow]) -> list[Json]:
        """An entity's own edges, heaviest first."""
        return list(await _result(self._native.edges(id, _follow(follow))))

    @operation
    async def relationships(self, k: int = 10, **follow: Unpack[Follow]) -> list[Json]:
        """The heaviest edges of the whole graph."""
        return list(await _result(self._native.relationships(_follow(follow), k)))

    @operation
    async def centrality(self, k: int = 10, **follow: Unpack[Follow]) -> list[Json]:
        """The entities with the highest PageRank. The first call reads the whole graph."""
        return list(await _result(self._native.centrality(_follow(follow), k)))

    @operation
    async def schema(self) -> Json:
        """The entity `types`, and the `links` as (source type, edge type, target type)."""
        return dict(await _result(self._native.schema()))

    @operation
    async def plan(self, question: str) -> Json:
        """Turns a question in English into a plan, by rules. Raises if they cannot parse it."""
        return dict(await _result(self._native.plan(question)))

    @operation
    async def run(self, plan: Mapping[str, Any], k: int = 10) -> Json:
        """Returns the `plan`, its best `findings`, and how many matches it left `unfollowed`."""
        return dict(await _result(self._native.run(_text(plan), k)))

    @operation
    async def ask(
        self, question: str, k: int = 10, *, planner: Callable[[str, Json], Any] | None = None
    ) -> Json:
        """Plans a question and runs the plan. A `planner` gets the question and the schema."""
        plan = planner(question, await self.schema.aio()) if planner else self.plan.aio(question)
        return await self.run.aio(await plan if isinstance(plan, Awaitable) else plan, k)

    @operation
    async def validate(self) -> Json:
        """Checks every page, index and edge. A sound cartridge has no `problems`."""
        return dict(await _result(self._native.validate()))

    @property
    def _native(self) -> _native.Cartridge:
        return _native.Cartridge(self._store._native, self.name, self._as_of)

    def __repr__(self) -> str:
        return f"<hashlake.Cartridge {self.name!r} in {self._store.url!r}>"


async def _result(call: _native.Call[str]) -> Any:
    return json.loads(await call)


def _plain(value: object) -> object:
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


_ENCODER = json.JSONEncoder(allow_nan=False, default=_plain)


def _text(value: object) -> str:
    try:
        return _ENCODER.encode(value)
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"cannot write it as JSON: {error}") from None


def _list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _search(query: str, k: int, half_life: Span | None = None) -> str:
    return _text({"query": query, "k": k, "half_life": half_life})


def _follow(follow: Follow, depth: int = 1) -> str:
    return _text({**follow, "depth": depth, "types": _list(follow.get("types") or ())})

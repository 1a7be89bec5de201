"""Documents: a last-writer-wins key-value store that keeps the history of every key."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

from hashlake import _native
from hashlake._handle import Handle
from hashlake._operation import operation
from hashlake._record import Record

ValueType: TypeAlias = Literal[
    "null", "bool", "integer", "float", "string", "bytes", "list", "map", "ref"
]


class Ref(Record):
    """A value that is the hash of something else: a blob's `address`, or a document's `hash`."""

    __match_args__ = ("address",)

    address: str

    def __init__(self, address: str) -> None:
        super().__init__(address=address)


class Document(Record):
    """A key's value, and the write that put it there."""

    key: str
    value: Any
    event: int
    version: dict[str, int]
    """A version vector: the event of each branch's last write to the key."""
    hash: str
    branch: str
    time: dt.datetime


class Provenance(Record):
    """One write in a key's history."""

    key: str
    event: int
    operation: Literal["put", "delete"]
    hash: str | None
    branch: str
    time: dt.datetime


class Documents:
    """A memory of documents, from `Store.documents`. Until its first write it reads as empty.

    A value is whatever JSON can hold, `bytes` or a `Ref`. Each write takes the next *event*, a
    number above all that the memory has seen on its branch.
    """

    def __init__(self, store: Handle, name: str) -> None:
        self._store, self.name = store, name

    @operation
    async def put(self, key: str, value: Any) -> int:
        """Stores a value under a key, in one commit, and returns the write's event."""
        return await self._native.put_many([(key, value)])

    @operation
    async def put_many(self, documents: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> int:
        """Puts many values in one commit, and returns the event of the last, or 0 for none."""
        pairs = documents.items() if isinstance(documents, Mapping) else documents
        return await self._native.put_many(pairs)

    @operation
    async def delete(self, key: str) -> int:
        """Deletes a key, if it exists, and returns the write's event. Its history is kept."""
        return await self._native.delete(key)

    @operation
    async def get(self, key: str, *, at_event: int | None = None) -> Document | None:
        """The document with this key, now or as it was just after an event."""
        return await self._native.get(key, at_event)

    @operation
    async def query(
        self,
        *,
        prefix: str = "",
        after: str | None = None,
        type: ValueType | None = None,
        where: Mapping[str, Any] | None = None,
        since_event: int | None = None,
        at_event: int | None = None,
        order: Literal["key", "oldest", "newest"] = "key",
        limit: int | None = None,
    ) -> list[Document]:
        """The documents that match all the given filters.

        `after` is a key to start past, for paging. `where` maps paths such as `"user.tags.0"` to
        the value that must be there. `since_event` keeps what was written after that event, and
        `at_event` leaves out every write after it.
        """
        fields = (where or {}).items()
        return await self._native.query(
            prefix, after, type, fields, since_event, at_event, order, limit
        )

    @operation
    async def keys(self, prefix: str = "") -> list[str]:
        """The keys that start with `prefix` and have a value, in order."""
        return await self._native.keys(prefix)

    @operation
    async def why(self, key: str) -> list[Provenance]:
        """Every write to a key, in order of precedence: the first is the one that won."""
        return await self._native.why(key)

    @property
    def _native(self) -> _native.Documents:
        return _native.Documents(self._store._native, self.name)

    def __repr__(self) -> str:
        return f"<hashlake.Documents {self.name!r} in {self._store.url!r}>"

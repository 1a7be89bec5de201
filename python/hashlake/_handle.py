"""A handle's track, branch and commit, and how it reopens after a fork or unpickling."""

from __future__ import annotations

import datetime as dt
import os
from copy import copy
from typing import TYPE_CHECKING, Any, Self, TypeAlias, cast

from hashlake import _native
from hashlake._errors import InvalidInputError
from hashlake._native import Store as Native
from hashlake._operation import operation
from hashlake._reports import Cost

if TYPE_CHECKING:
    from hashlake._store import Store

Revision: TypeAlias = str | dt.date


class _Fork:
    """Counts the forks that happened while a native call was running.

    A child normally keeps its parent's handles and their caches. But the locks and requests of a
    running call are never released in the child, so after such a fork it reopens each store.
    """

    generation = 0

    @classmethod
    def note(cls) -> None:
        if _native.calls_under_way():
            cls.generation += 1


# Models already run on hashlake's threads. candle's own thread pool would contend with those, and
# would hang a forked child, which does not inherit its threads.
os.environ.setdefault("CANDLE_NUM_THREADS", "1")

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Fork.note)


class Handle:
    """One track of one branch of a store, at its latest commit or fixed at one."""

    def __init__(self, native: Native, url: str, options: dict[str, Any]) -> None:
        self._open: Native | None = native
        self._generation = _Fork.generation
        self._url, self._shown_url, self._options = url, native.url(), options

    @property
    def url(self) -> str:
        """The store's URL, without any secret that it was opened with."""
        return self._shown_url

    @property
    def track_name(self) -> str:
        """The name of this handle's track."""
        return self._native.track_name()

    @property
    def branch_name(self) -> str:
        """The name of this handle's branch."""
        return self._native.branch_name()

    @property
    def cost(self) -> Cost:
        """The total I/O of all the handles from one `open`, including the opening."""
        return self._native.cost()

    def track(self, name: str) -> Store:
        """A handle on another track of the same snapshot. The first write creates the track."""
        return self._derive(self._native.track(name), track=name)

    @operation
    async def tracks(self) -> list[str]:
        """The names of all the tracks."""
        return await self._native.tracks()

    @operation
    async def drop_track(self, name: str) -> str:
        """Removes a track from this branch in a new commit, and returns the commit's id.

        Earlier commits keep the track, until `gc` deletes them. A write to it that is still under
        way fails with a conflict.
        """
        return await self._native.drop_track(name)

    @operation
    async def rename_track(self, old: str, new: str) -> str:
        """Gives a track a name that no other has in a new commit, and returns the commit's id.

        No row is rewritten. Handles on the old name do not follow the track.
        """
        return await self._native.rename_track(old, new)

    @operation
    async def commit_id(self) -> str:
        """The commit that this handle reads."""
        return await self._native.commit_id()

    @operation
    async def refresh(self) -> None:
        """Moves to the latest commit, in one request. A handle fixed at a revision does not.

        After a `prefetch`, it also opens the track's new segments, ahead of the next query.
        """
        await self._native.refresh()

    @property
    def _native(self) -> Native:
        is_spoiled = self._generation != _Fork.generation and not self._is_in_memory()
        if self._open is None or is_spoiled:
            if self._open is not None:
                _abandoned.append(self._open)
            self._open = _native.open(self._url, create=False, **self._options).wait()
            self._generation = _Fork.generation
        return self._open

    def _derive(self, native: Native, **changes: str | None) -> Store:
        derived = copy(self)
        Handle.__init__(derived, native, self._url, self._options | changes)
        return cast("Store", derived)

    async def _fix(self, native: Native) -> Store:
        """Pins a handle by commit id, since a tag or time may resolve differently on reopening."""
        return self._derive(native, at=await native.commit_id())

    async def _pinned(self) -> Store:
        return await self._fix(await self._native.pinned())

    def _is_in_memory(self) -> bool:
        return self._url.startswith("memory://")

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: object) -> Self:
        return copy(self)

    def __getstate__(self) -> dict[str, Any]:
        if self._is_in_memory():
            raise InvalidInputError(
                "a memory:// store lives in one process, so it cannot be pickled"
            )
        return self.__dict__ | {"_open": None, "_options": self._options | {"progress": None}}

    def __repr__(self) -> str:
        place = (f" {it}={self._options[it]!r}" for it in _PLACE if self._options[it] is not None)
        return f"<hashlake.Store {self.url!r}{''.join(place)}>"


_PLACE = ("branch", "at", "track")
# Handles inherited across a fork. They are leaked: freeing one could block on a lock that no thread
# of this process will release.
_abandoned: list[Native] = []


def spell(revision: Revision) -> str:
    return revision.isoformat() if isinstance(revision, dt.date) else revision

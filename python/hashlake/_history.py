"""Commits, branches and tags, and the upkeep of a whole store."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from hashlake import _native
from hashlake._handle import Handle, Revision, spell
from hashlake._operation import Stream, operation
from hashlake._record import Record
from hashlake._rows import Rows

if TYPE_CHECKING:
    from hashlake._store import Store


class Commit(Record):
    """An entry of the log."""

    id: str
    time: dt.datetime
    author: str
    message: str
    merged: int | None
    """For a merge, the number of the commit that it brought in."""


class Difference(Record):
    """Some rows of a track, or one memory, that differ between two commits."""

    kind: Literal["added", "changed", "removed"]
    track: str | None
    memory: str | None
    ids: list[int | str]
    rows: Rows | None


class Update(Record):
    """A new commit from `follow`, and its changes, which are read lazily."""

    commit: Commit
    changes: Stream[Difference]


class Merged(Record):
    """What a merge did, or would do."""

    commit: str | None
    conflicts: list[tuple[str, int | str | None]]
    """The track and the id of each row that both sides changed. No id means the whole track."""
    memory_conflicts: Sequence[tuple[str, str | None]] = ()
    """The same for memories, by name and key. Blobs are the memory `/blobs`."""
    skipped: list[str]
    """The other branch's changes to memories that no longer applied, and were left out."""


class Collected(Record):
    """What garbage collection deleted, or would delete in a dry run."""

    deleted_objects: int
    deleted_bytes: int
    kept_objects: int
    kept_bytes: int


class Verified(Record):
    """What `Store.verify` checked, and the damage that it found."""

    commits: int
    objects: int
    bytes: int
    damage: dict[str, str]
    """What is wrong with each object that is missing or damaged, by its key."""


class Usage(Record):
    """The bytes of a store. Each object counts once, for the first of these that needs it."""

    branches: dict[str, int]
    """What the tip of each branch needs."""
    tags: dict[str, int]
    history: int
    garbage: int
    """What `gc` frees once it is older than the grace period."""
    live: int
    """The sum of `branches`."""
    total: int


class Copied(Record):
    """What a copy sent, and the commit at the tip of its `main`."""

    commit: str
    sent_objects: int
    sent_bytes: int
    present_objects: int


class Recovered(Record):
    """The head that was rebuilt, or would be."""

    commit: str
    """The tip of `main`."""
    branches: list[str]
    """The other branches."""
    tags: list[str]
    losses: list[str]
    """A description of each thing that may have been lost. If it is empty, nothing was."""


StorageOptions = Mapping[str, str | int | bool]


def settings(options: StorageOptions | None) -> dict[str, str]:
    return {name: str(value) for name, value in (options or {}).items() if value is not None}


@operation
async def recover(
    url: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    storage_options: StorageOptions | None = None,
) -> Recovered:
    """Rebuilds a store's head that is missing, damaged or has gone backwards.

    A store whose head is sound raises `InvalidInputError`, and is left as it is.
    """
    return await _native.History.recover(os.fsdecode(url), settings(storage_options), dry_run)


class History(Handle):
    @operation
    async def at(self, revision: Revision) -> Store:
        """A read-only handle fixed at a commit, a tag or a time. A time with no zone is UTC."""
        return await self._fix(await self._history.at(spell(revision)))

    @operation
    async def branch(self, name: str) -> Store:
        """A handle on another branch."""
        return self._derive(await self._history.branch(name), branch=name, at=None)

    @operation
    async def create_branch(self, name: str) -> Store:
        """Starts a branch from the commit that this handle reads, and returns a handle on it."""
        return self._derive(await self._history.create_branch(name), branch=name, at=None)

    @operation
    async def create_tag(self, name: str) -> str:
        """Tags the commit that this handle reads, so that `gc` keeps it, and returns its id."""
        return await self._history.create_tag(name)

    @operation
    async def delete_branch(self, name: str) -> None:
        """Removes a branch."""
        await self._history.delete_branch(name)

    @operation
    async def delete_tag(self, name: str) -> None:
        """Removes a tag."""
        await self._history.delete_tag(name)

    @operation
    async def branches(self) -> dict[str, Commit]:
        """The latest commit of each branch."""
        return await self._history.branches()

    @operation
    async def tags(self) -> dict[str, Commit]:
        """The commit of each tag."""
        return await self._history.tags()

    @operation
    async def log(self) -> Stream[Commit]:
        """The commit that this handle reads and those before it, newest first."""
        return Stream(await self._history.log())

    @operation
    async def diff(self, old: Revision, new: Revision) -> Stream[Difference]:
        """What was added, changed and removed between two commits."""
        return Stream(await self._history.diff(spell(old), spell(new)))

    @operation
    async def follow(self, poll: float | dt.timedelta = 1.0) -> Stream[Update]:
        """An endless stream of this branch's later commits. It polls every `poll` seconds."""
        updates = await self._history.follow(poll)
        return Stream(updates, lambda it: Update(commit=it[0], changes=Stream(it[1])))

    @operation
    async def revert(self, revision: Revision) -> str:
        """Restores every track and memory to `revision` in a new commit, and returns its id."""
        return await self._history.revert(spell(revision))

    @operation
    async def merge(
        self,
        branch: str,
        *,
        prefer: Literal["ours", "theirs"] | None = None,
        message: str | None = None,
        dry_run: bool = False,
        base: Revision | None = None,
    ) -> Merged:
        """Brings another branch's changes into this one.

        A row or an item of a memory that both changed raises `ConflictError`, unless `prefer` says
        which to keep. `base` is the merge base to use if `gc` has deleted the real one.
        """
        shared = None if base is None else spell(base)
        return await self._history.merge(branch, prefer, message, dry_run, shared)

    @operation
    async def gc(
        self,
        *,
        grace: float | dt.timedelta | None = None,
        keep: float | dt.timedelta | None = None,
        dry_run: bool = False,
    ) -> Collected:
        """Deletes the objects that no retained commit needs. Others can read and write meanwhile.

        Args:
            grace: Keep objects written or in use within this many seconds. The default is a day.
            keep: Drop untagged history once it is this old. The default keeps it for ever.
            dry_run: Only count what would be deleted.
        """
        return await self._history.gc(grace, keep, dry_run)

    @operation
    async def verify(self) -> Verified:
        """Reads every object of every retained commit, and checks it against its hash."""
        return await self._history.verify()

    @operation
    async def du(self) -> Usage:
        """Reports the bytes used by each branch, each tag, history and garbage."""
        return await self._history.du()

    @operation
    async def copy(
        self, destination: str | os.PathLike[str], *, storage_options: StorageOptions | None = None
    ) -> Copied:
        """Copies the store, or from a handle that is fixed on a commit, that commit alone.

        A repeated copy sends only what is new. `storage_options` are those of the destination.
        """
        return await self._history.copy(os.fsdecode(destination), settings(storage_options))

    @property
    def _history(self) -> _native.History:
        return _native.History(self._native)

"""Opens a store."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from hashlake import _native
from hashlake._handle import Revision, spell
from hashlake._history import settings
from hashlake._operation import operation
from hashlake._reports import Progress
from hashlake._store import Store


class Embedder(Protocol):
    """A model of your own that turns text into vectors."""

    @property
    def model(self) -> str:
        """The name that a track records, so that its queries use the same model."""

    def embed(self, texts: list[str], /) -> Any:
        """One vector for each text, as lists or an array. It is called on another thread."""


@operation
async def open(
    url: str | os.PathLike[str],
    *,
    create: bool = False,
    branch: str | None = None,
    at: Revision | None = None,
    track: str | None = None,
    storage_options: Mapping[str, str | int | bool] | None = None,
    threads: int | None = None,
    memory: int | None = None,
    cache_size: int | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    cache_dir_size: int | None = None,
    staleness: float | dt.timedelta | None = None,
    author: str = "",
    upkeep: bool = True,
    embedder: Embedder | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Store:
    """Opens a store, in one request.

    Args:
        url: `s3://`, `gs://`, `az://`, a local path, `memory://`, or read-only `https://`.
        create: Create the store if there is none.
        branch: The branch to read and write, in place of `main`.
        at: Read as of a commit, a tag or a time. Such a handle cannot write.
        track: The track to read and write, in place of `default`.
        storage_options: Settings such as `endpoint` and `region`, in place of `AWS_*` variables.
        threads: Threads for computing. The default is one for each core.
        memory: The memory budget for writes, in bytes. The default is a quarter of the RAM that
            the process may use.
        cache_size: The size of the RAM cache, in bytes. The default is `memory`.
        cache_dir: A folder for a disk cache. Processes and stores can share it.
        cache_dir_size: The size of the disk cache, in bytes. The default is 16 GiB.
        staleness: Refresh before any read of a snapshot this many seconds old. Default: never.
        author: The author to record in this handle's commits.
        upkeep: Whether the writer merges small segments after each commit.
        embedder: The model for tracks that embed their text, in place of the built-in ones.
        progress: A callback for the progress of long writes. It may be called on any thread.
    """
    url = os.fsdecode(url)
    options: dict[str, Any] = {
        "branch": branch,
        "at": at and spell(at),
        "track": track,
        "storage_options": settings(storage_options),
        "threads": threads,
        "memory": memory,
        "cache_size": cache_size,
        "cache_dir": cache_dir,
        "cache_dir_size": cache_dir_size,
        "staleness": staleness,
        "author": author,
        "upkeep": upkeep,
        "embedder": embedder,
        "progress": progress,
    }
    native = await _native.open(url, create=create, **options)
    # Keep the absolute path, since another process may have another working directory.
    store = Store(native, url if "://" in url else native.url(), options)
    return store if at is None else await store._fix(native)

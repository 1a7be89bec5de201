"""Files by name, versioned with everything else in the store."""

from __future__ import annotations

import io
import os
from typing import IO, TYPE_CHECKING, TypeAlias

from hashlake import _native
from hashlake._errors import InvalidInputError
from hashlake._handle import Handle
from hashlake._operation import Stream, operation
from hashlake._record import Record

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

Content: TypeAlias = bytes | bytearray | memoryview | str | os.PathLike[str] | IO[bytes]


class BlobInfo(Record):
    """What is known of a blob without reading it."""

    name: str
    size: int
    address: str
    """The hash of its bytes."""


class Blob(io.RawIOBase):
    """One version of a blob, as a seekable binary file. Every byte is checked against its hash."""

    def __init__(self, native: _native.Blob) -> None:
        self._native, self._position = native, 0
        self.info = native.info()

    @operation
    async def read_range(self, start: int = 0, stop: int | None = None) -> bytes:
        """Reads `content[start:stop]`, without moving the file's position."""
        return await self._native.read(*self._within(start, stop))

    def stream(self, start: int = 0, stop: int | None = None) -> Stream[bytes]:
        """Streams `content[start:stop]` with parallel read-ahead, which is best for large blobs."""
        return Stream(self._native.stream(*self._within(start, stop)))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.info.size}
        if whence not in origins or origins[whence] + offset < 0:
            raise InvalidInputError(f"cannot seek to {offset} with whence {whence}")
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int | None = -1, /) -> bytes:
        stop = None if size is None or size < 0 else self._position + size
        piece = self.read_range(self._position, stop)
        self._position += len(piece)
        return piece

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: WriteableBuffer, /) -> int:
        view = memoryview(buffer).cast("B")
        piece = self.read(len(view))
        view[: len(piece)] = piece
        return len(piece)

    def _within(self, start: int, stop: int | None) -> tuple[int, int]:
        if self.closed:
            raise InvalidInputError("the blob has been closed")
        return slice(start, stop).indices(self.info.size)[:2]


class Blobs:
    """The blobs of a store's branch, from `Store.blobs`."""

    def __init__(self, store: Handle) -> None:
        self._store = store

    @operation
    async def put(self, name: str, content: Content) -> BlobInfo:
        """Stores bytes, the file at a path, or the rest of a binary file as a blob, in one commit.

        Equal content is stored once. A `str` is a path: encode text first.
        """
        return await self._native.put(name, frozen(content))

    @operation
    async def get(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        """Reads a blob's bytes, or the slice `[start:stop]` of them."""
        return await (await self.open.aio(name)).read_range.aio(start, stop)

    @operation
    async def open(self, name: str) -> Blob:
        """Opens the current version of a blob, to read as a file or as a stream."""
        return Blob(await self._native.open(name))

    @operation
    async def delete(self, name: str) -> bool:
        """Deletes a blob, and returns whether it existed. Earlier commits keep it."""
        return await self._native.delete(name)

    @operation
    async def list(self, prefix: str = "") -> list[BlobInfo]:
        """The blobs whose names start with `prefix`, sorted by name."""
        return await self._native.list(prefix)

    @property
    def _native(self) -> _native.Blobs:
        return _native.Blobs(self._store._native)

    def __repr__(self) -> str:
        return f"<hashlake.Blobs in {self._store.url!r}>"


def frozen(content: Content) -> Content:
    return bytes(content) if isinstance(content, bytearray | memoryview) else content

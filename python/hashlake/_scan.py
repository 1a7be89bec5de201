"""Rows that are read as they are needed."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

from hashlake import _display, _native, _rows
from hashlake._handle import Handle
from hashlake._operation import Stream, operation
from hashlake._rows import Rows

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow


class Scan:
    """The rows of one commit, in any order unless it has one. It can be read any number of times.

    It is an Arrow stream, so DuckDB, Polars and pyarrow take it as it is. `for` and `async for`
    give a dict for each row.
    """

    def __init__(self, store: Handle, arguments: tuple[Any, ...], empty: _native.Batch) -> None:
        self._store, self._arguments, self._empty = store, arguments, empty

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._empty.columns())

    def batches(self) -> Stream[Rows]:
        """Streams the rows in batches, using a bounded amount of RAM."""
        return Stream(self._bind().batches(), Rows)

    @operation
    async def to_list(self) -> list[dict[str, Any]]:
        """A dict for each row."""
        return [row async for row in self]

    @operation
    async def to_arrow(self) -> pyarrow.Table:
        """All the rows as a pyarrow table."""
        return _rows.to_arrow(await self._read())

    @operation
    async def to_pandas(self) -> pandas.DataFrame:
        """All the rows as a pandas frame."""
        return _rows.to_pandas(await self._read())

    @operation
    async def to_polars(self) -> polars.DataFrame:
        """All the rows as a Polars frame."""
        return _rows.to_polars(await self._read())

    @operation
    async def to_file(self, path: str | PathLike[str]) -> int:
        """Writes the rows in the format that the extension names, and returns how many."""
        return await self._bind().write(fspath(path))

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._bind().export(self._empty)

    def __arrow_c_schema__(self) -> object:
        return self._empty.export_schema()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for batch in self.batches():
            yield from batch

    async def __aiter__(self) -> AsyncIterator[dict[str, Any]]:
        async for batch in self.batches():
            for row in batch:
                yield row

    def __repr__(self) -> str:
        columns = ", ".join(f"{name!r}: {kind}" for name, kind in self._empty.columns().items())
        return f"<hashlake.Scan of {self._store!r}: {columns}>"

    def _repr_html_(self) -> str:
        some = next(self.batches(), Rows(self._empty))[: _display.SHOWN_ROWS]
        return _display.html("the first rows of a scan", self.columns, some)

    @property
    def _is_divisible(self) -> bool:
        """Whether it has no order, limit or sample, so that tasks can each read a share."""
        return all(it is None for it in self._arguments[-3:])

    def _bind(self) -> _native.Scan:
        return _native.Scan(self._store._native, *self._arguments)

    async def _read(self) -> list[_native.Batch]:
        return [rows._batch async for rows in self.batches()] or [self._empty]

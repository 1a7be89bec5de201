"""Rows in RAM, and their conversion to pyarrow, pandas and Polars."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast, overload

from hashlake import _display, _native
from hashlake._reports import Cost

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow


class Rows(Sequence[dict[str, Any]]):
    """A table in RAM: a sequence of dicts, and an Arrow stream for any engine."""

    _noun = "row"

    def __init__(self, batch: _native.Batch) -> None:
        self._batch = batch

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._batch.columns())

    def column(self, name: str) -> list[Any]:
        """The values of one column."""
        return self._batch.column(name)

    def to_list(self) -> list[dict[str, Any]]:
        """A dict for each row."""
        return self._batch.rows()

    def to_arrow(self) -> pyarrow.Table:
        """A pyarrow table."""
        return to_arrow([self._batch])

    def to_pandas(self) -> pandas.DataFrame:
        """A pandas frame."""
        return to_pandas([self._batch])

    def to_polars(self) -> polars.DataFrame:
        """A Polars frame."""
        return to_polars([self._batch])

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._batch.export([])

    def __arrow_c_schema__(self) -> object:
        return self._batch.export_schema()

    def __len__(self) -> int:
        return len(self._batch)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for start in range(0, len(self), 1024):
            yield from self._batch.slice(start, start + 1024).rows()

    @overload
    def __getitem__(self, at: int) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, at: slice) -> list[dict[str, Any]]: ...
    def __getitem__(self, at: int | slice) -> dict[str, Any] | list[dict[str, Any]]:
        places = range(len(self))[at]
        if isinstance(places, int):
            return self._batch.slice(places, places + 1).rows()[0]
        return [self[place] for place in places]

    def __repr__(self) -> str:
        return _display.text(*self._shown())

    def _repr_html_(self) -> str:
        return _display.html(*self._shown())

    def _shown(self) -> tuple[str, list[str], list[dict[str, Any]]]:
        return _display.counted(len(self), self._noun), self.columns, self[: _display.SHOWN_ROWS]


class Hits(Rows):
    """The hits of each query in turn, best first.

    The columns are `_query` (the query's position), `_score` (higher is nearer), the id, and then
    the others.
    """

    _noun = "hit"

    def __init__(self, batch: _native.Batch, ends: list[int], cost: list[int]) -> None:
        self._batch, self._ends, self._cost = batch, ends, cost

    @property
    def ids(self) -> list[Any]:
        """The id of each hit."""
        return self.column(self.columns[2]) if self else []

    @property
    def scores(self) -> list[float]:
        """The score of each hit."""
        return self.column("_score")

    @property
    def cost(self) -> Cost:
        """The search's I/O to the object store. It is zero once the track is cached."""
        return Cost(**dict(zip(Cost.__annotations__, self._cost, strict=True)))

    def by_query(self) -> list[Hits]:
        """Splits the hits by query. Each part reports the cost of the whole search."""
        return [
            Hits(self._batch.slice(start, end), [end - start], self._cost)
            for start, end in pairwise([0, *self._ends])
        ]


class _Batches:
    """At least one batch, all of one schema, as an Arrow stream."""

    def __init__(self, batches: list[_native.Batch]) -> None:
        self._first, *self._others = batches

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._first.export(self._others)


def to_arrow(batches: list[_native.Batch]) -> pyarrow.Table:
    return _library("pyarrow").table(_Batches(batches))


def to_polars(batches: list[_native.Batch]) -> polars.DataFrame:
    return cast("polars.DataFrame", _library("polars").DataFrame(_Batches(batches)))


def to_pandas(batches: list[_native.Batch]) -> pandas.DataFrame:
    frame = _library("pandas").DataFrame
    if find_spec("pyarrow"):
        return to_arrow(batches).to_pandas()
    return frame([row for it in batches for row in it.rows()], columns=list(batches[0].columns()))


def _library(name: str) -> Any:
    if not find_spec(name):
        raise ImportError(f"this needs {name}: run `pip install {name}`", name=name)
    return import_module(name)


def listed(names: str | Sequence[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)

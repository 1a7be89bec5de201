"""Lazily converts rows of any supported type to Arrow batches, without loading other libraries."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Mapping, Set, Sized
from numbers import Number
from os import PathLike
from typing import Any, Protocol, TypeAlias

from hashlake._errors import InvalidInputError
from hashlake._native import Batch, Reader
from hashlake._operation import is_blocking
from hashlake._values import is_a

_ROWS_A_BATCH = 2048
_BYTES_A_BATCH = 16 << 20


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Data: TypeAlias = ArrowStream | Mapping[str, Any] | Iterable[Any] | AsyncIterable[Any]


async def batches(data: Data, vector: str) -> AsyncIterator[Batch]:
    """Converts `data` to batches. Vectors with no column name go in the column `vector`."""
    gatherer = _Gatherer(vector)
    if isinstance(data, AsyncIterable) and not (isinstance(data, Iterable) or _is_table(data)):
        if is_blocking():
            raise TypeError("rows that come from `async for` need `await upsert.aio(rows)`")
        async for item in data:
            for batch in gatherer.item(item):
                yield batch
    else:
        for batch in gatherer.whole(data):
            yield batch
    for batch in gatherer.flush():
        yield batch


class _Gatherer:
    """Passes tables on, and gathers single rows into batches, keeping their order."""

    def __init__(self, vector: str) -> None:
        self._vector = vector
        self._waiting: list[dict[str, Any]] = []
        self._done = 0

    def whole(self, data: Any) -> Iterator[Batch]:
        if isinstance(data, Mapping) or _is_table(data):
            yield from self.item(data)
        elif isinstance(data, list | tuple):
            yield from self._list(data)
        elif isinstance(data, Iterable) and not isinstance(data, str | bytes):
            for item in data:
                yield from self.item(item)
        else:
            hint = "; `ingest` reads files" if isinstance(data, str | PathLike) else ""
            raise TypeError(
                "rows must be a table, an array, a dict, or an iterable of those, "
                f"not {type(data).__name__}{hint}"
            )

    def item(self, item: Any) -> Iterator[Batch]:
        if _is_table(item) or (isinstance(item, Mapping) and not self._is_row(item)):
            yield from self.flush()
            for batch in self._table(item):
                self._done += len(batch)
                yield batch
        elif isinstance(item, list | tuple) and not _is_vector(item):
            yield from self._list(item)
        else:
            # Copy the values: a generator may reuse the same dict, list or array for its next row.
            self._waiting.append({key: _copy(value) for key, value in self._row(item).items()})
            if len(self._waiting) >= _ROWS_A_BATCH:
                yield from self.flush()

    def flush(self) -> Iterator[Batch]:
        if self._waiting:
            batch, self._waiting = Batch.from_rows(self._waiting, self._done), []
            self._done += len(batch)
            yield batch

    def _list(self, items: list[Any] | tuple[Any, ...]) -> Iterator[Batch]:
        """Converts a list of rows as one batch, so that types are inferred from every row."""
        for item in items:
            if isinstance(item, Mapping) or _is_vector(item) or not _is_table(item):
                self._waiting.append(self._row(item))
            else:
                yield from self.item(item)
        yield from self.flush()

    def _row(self, item: Any) -> dict[str, Any]:
        if isinstance(item, Mapping):
            return item if type(item) is dict else dict(item)
        if _is_vector(item):
            return {self._vector: item}
        row = self._done + len(self._waiting)
        raise InvalidInputError(
            f"row {row + 1} is of type {type(item).__name__}, and must be a dict or a vector", row
        )

    def _is_row(self, item: Mapping[str, Any]) -> bool:
        """Whether a dict is one row, as opposed to a dict of columns."""
        return _is_vector(item.get(self._vector)) or not all(map(_is_column, item.values()))

    def _table(self, table: Any) -> Iterator[Batch]:
        if isinstance(table, Mapping):
            yield from self._columns(table)
        elif is_a(table, "pandas", "DataFrame"):
            yield from self._frame(table)
        elif is_a(table, "polars", "LazyFrame"):
            for frame in table.collect_batches():
                yield from self._table(frame)
        elif is_a(table, "polars", "DataFrame") and any(map(_is_not_arrow, table)):
            yield from self._columns(table.to_dict())
        elif is_a(table, "pyarrow", "RecordBatchReader"):
            # Through the C interface, an exception of its source would arrive as mere text.
            for batch in table:
                yield from _arrow(batch)
        elif hasattr(table, "__arrow_c_stream__"):
            yield from _arrow(table)
        elif names := getattr(table.dtype, "names", None):
            yield from self._columns({name: table[name] for name in names})
        else:
            yield from self._columns({self._vector: table})

    def _frame(self, frame: Any) -> Iterator[Batch]:
        """Converts a pandas frame. A named index becomes a column; an unnamed one is dropped."""
        names = [it for it in frame.index.names if it is not None and it not in frame.columns]
        frame = frame.reset_index(names) if names else frame
        try:
            import pyarrow

            table = pyarrow.Table.from_pandas(frame, preserve_index=False)
        except (ImportError, TypeError, ValueError, OverflowError, NotImplementedError):
            # Our own conversion needs no library, and names the row that is at fault.
            columns = [(str(name), column.tolist()) for name, column in frame.items()]
            yield Batch.from_columns(columns, self._done)
        else:
            yield from _arrow(table)

    def _columns(self, table: Mapping[str, Any]) -> Iterator[Batch]:
        lengths = {name: len(column) for name, column in table.items()}
        if len(set(lengths.values())) > 1:
            raise InvalidInputError(f"the columns differ in length: {lengths}")
        if not (rows := max(lengths.values(), default=0)):
            return
        columns = {name: _readable(column) for name, column in table.items()}
        if not all(is_a(it, "numpy", "ndarray") and it.dtype != object for it in columns.values()):
            yield Batch.from_columns(list(columns.items()), self._done)
            return
        # Convert arrays in slices, since they may be memory-mapped files that are larger than RAM.
        step = max(1, rows * _BYTES_A_BATCH // sum(it.nbytes + 1 for it in columns.values()))
        for start in range(0, rows, step):
            pieces = [(name, column[start : start + step]) for name, column in columns.items()]
            yield Batch.from_columns(pieces, self._done)


def _arrow(source: ArrowStream) -> Iterator[Batch]:
    return iter(Reader(source).next, None)


def _readable(column: Any) -> Any:
    """Turns a column that may have nulls into a list, since the buffer protocol has none."""
    if is_a(column, "pandas", "Series"):
        is_plain = is_a(column.dtype, "numpy", "dtype")
        return column.to_numpy() if is_plain else column.tolist()
    if is_a(column, "numpy.ma", "MaskedArray"):
        return column.tolist()
    return column.to_list() if _is_not_arrow(column) else column


def _is_not_arrow(column: Any) -> bool:
    """Whether this is a Polars series whose Arrow export is not standard.

    Polars exports nulls with an extra buffer, objects as pointers, and Int128 as a private type.
    """
    kinds = ("Null", "Object", "Int128")
    return is_a(column, "polars", "Series") and any(it in repr(column.dtype) for it in kinds)


def _is_table(value: Any) -> bool:
    return not isinstance(value, dict | list) and (
        hasattr(value, "__arrow_c_stream__")
        or is_a(value, "pandas", "DataFrame")
        or is_a(value, "polars", "LazyFrame")
        or getattr(value, "ndim", 0) >= 2
        or (is_a(value, "numpy", "ndarray") and value.dtype.names is not None)
    )


def _is_column(value: Any) -> bool:
    is_single = isinstance(value, str | bytes | Mapping | Set) or getattr(value, "ndim", None) == 0
    return isinstance(value, Sized) and not is_single


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and isinstance(value[0], Number)
    return is_a(value, "numpy", "ndarray") and value.ndim == 1 and value.dtype.kind in "fiu"


def _copy(value: Any) -> Any:
    is_mutable = isinstance(value, list | dict) or is_a(value, "numpy", "ndarray")
    return value.copy() if is_mutable else value

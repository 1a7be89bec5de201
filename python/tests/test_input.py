"""Every way to hold rows gives the same rows, and bad ones give an error and no commit."""

import array
import datetime as dt
import uuid
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from bed import python

import hashlake
from hashlake import InvalidInputError, Store

ROWS: list[dict[str, Any]] = [
    {"id": 7, "vector": [1.0, 0.0, 2.0], "lang": "en"},
    {"id": 8, "vector": [0.0, 3.0, 1.0], "lang": None},
    {"id": 9, "vector": [4.0, 1.0, 1.0], "lang": "東京"},
]
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}
MATRIX = np.array(COLUMNS["vector"])


def reusing_one_row() -> Iterator[dict[str, Any]]:
    row: dict[str, Any] = {}
    vector = np.zeros(3)
    for given in ROWS:
        vector[:] = given["vector"]
        row.update(given, vector=vector)
        yield row


def from_duckdb() -> Any:
    return duckdb.from_arrow(pa.table(COLUMNS))


FORMS: dict[str, Callable[[], Any]] = {
    "dicts": lambda: ROWS,
    "generator of dicts": lambda: (row for row in ROWS),
    "generator that reuses its row": reusing_one_row,
    "dicts of NumPy values": lambda: [
        it | {"id": np.int32(it["id"]), "vector": np.float32(it["vector"])} for it in ROWS
    ],
    "dicts of array.array": lambda: [
        it | {"vector": array.array("f", it["vector"])} for it in ROWS
    ],
    "columns": lambda: COLUMNS,
    "float16": lambda: COLUMNS | {"vector": MATRIX.astype(np.float16)},
    "uint8": lambda: COLUMNS | {"vector": MATRIX.astype(np.uint8)},
    "big-endian": lambda: COLUMNS | {"vector": MATRIX.astype(">f4")},
    "Fortran order": lambda: COLUMNS | {"vector": np.asfortranarray(MATRIX)},
    "strided": lambda: COLUMNS | {"vector": np.repeat(MATRIX, 2, axis=1)[:, ::2]},
    "columns of three libraries": lambda: {
        "id": pl.Series(COLUMNS["id"]),
        "vector": pa.array(COLUMNS["vector"]),
        "lang": pd.Series(COLUMNS["lang"]),
    },
    "Arrow table": lambda: pa.table(COLUMNS),
    "Arrow slice": lambda: pa.Table.from_pylist(ROWS * 2).slice(3),
    "Arrow reader": lambda: pa.table(COLUMNS).to_reader(1),
    "list of batches": lambda: pa.table(COLUMNS).to_batches(2),
    "pandas": lambda: pd.DataFrame(ROWS),
    "pandas with row labels": lambda: pd.DataFrame(ROWS, index=[5, 1, 3]),
    "pandas indexed by id": lambda: pd.DataFrame(ROWS).set_index("id"),
    "pandas categories": lambda: pd.DataFrame(ROWS).astype({"lang": "category"}),
    "Polars": lambda: pl.DataFrame(ROWS),
    "Polars lazy": lambda: pl.LazyFrame(ROWS),
    "DuckDB": from_duckdb,
    "generator of a bit of each": lambda: iter([ROWS[0], pl.DataFrame(ROWS[1:2]), ROWS[2:]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(store: Store, form: str) -> None:
    assert store.upsert(FORMS[form]()).rows == 3
    assert store.get([7, 8, 9]).to_list() == ROWS


@pytest.mark.parametrize("rows", [MATRIX, MATRIX.tolist(), list(MATRIX), {"vector": MATRIX}])
def test_bare_vectors_are_numbered(store: Store, rows: Any) -> None:
    assert store.upsert(rows).first_id == 0
    assert store.get(range(3)).column("vector") == COLUMNS["vector"]


def test_one_dict_is_one_row(store: Store) -> None:
    store.upsert({"vector": [1, 2], "tags": ["a", "b"]})
    assert store.get(0).to_list() == [{"id": 0, "vector": [1, 2], "tags": ["a", "b"]}]


def test_values_come_back_as_they_went(store: Store) -> None:
    row = {
        "id": "a",
        "vector": [1.0],
        "flag": True,
        "big": -(2**63),
        "blob": b"\0\xff",
        "instant": dt.datetime(1969, 3, 1, 2, 3, 4, 5, dt.timezone(dt.timedelta(hours=2))),
        "naive": dt.datetime(2026, 3, 1, 2, 3),
        "date": dt.date(1931, 2, 3),
        "time": dt.time(23, 59, 1, 7),
        "lasted": dt.timedelta(days=-1, microseconds=3),
        "price": Decimal("-12345678901234567890.25"),
        "nested": {"lists": [[1], [], None], "inner": {"text": "\0"}},
    }
    store.upsert([{"id": "before", "vector": [1]}, row, {"id": "after", "vector": [1]}])
    assert store.get("a")[0] == row
    assert store.get("after")[0] == dict.fromkeys(row) | {"id": "after", "vector": [1]}
    for name in ["flag", "blob", "instant", "naive", "date", "time", "lasted", "price"]:
        assert store.scan("id", where=f'"{name}" = ?', params=[row[name]]).to_list() == [
            {"id": "a"}
        ]


def test_values_of_other_libraries(store: Store) -> None:
    key, when = uuid.uuid4(), "2026-03-01T02:03:04.000005"
    row = {"id": key, "vector": [1], "a": np.datetime64(when, "ns"), "b": pd.Timestamp(when)}
    store.upsert([row | {"c": pd.NA, "d": np.bool_(True), "e": bytearray(b"x"), "f": {3}}])
    time = dt.datetime.fromisoformat(when)
    assert list(store.get([key])[0].values()) == [str(key), [1], time, time, None, True, b"x", [3]]


def test_columns_that_a_plain_copy_would_change(store: Store) -> None:
    big, key = 2**60 + 1, uuid.uuid4()
    store.upsert(
        {
            "vector": [[1], [2]],
            "nullable": pd.Series([big, None], dtype="Int64"),
            "masked": np.ma.array([1, 2], mask=[False, True]),
            "wide": pl.Series([big, None], dtype=pl.Int128),
            "object": pl.Series([key, None], dtype=pl.Object),
        }
    )
    first, second = (list(row.values())[2:] for row in store.get([0, 1]))
    assert (first, second) == ([big, 1, big, str(key)], [None] * 4)


def test_a_late_float_or_key_has_a_say_in_the_types(store: Store) -> None:
    store.upsert([{"vector": [1], "n": 1}] * 5000 + [{"vector": [1], "n": 0.5, "late": "x"}])
    assert [(it["n"], it["late"]) for it in store.get([0, 5000])] == [(1, None), (0.5, "x")]


def test_nothing_is_no_commit(store: Store) -> None:
    before = store.commit_id()
    empties: list[Any] = [[], {}, iter([]), pd.DataFrame(), np.zeros((0, 3)), {"vector": []}]
    assert {store.upsert(rows).commit for rows in empties} == {before}
    assert store.search([1, 2]).ids == store.scan().to_list() == []


def test_no_library_is_needed_or_imported(tmp_path: Path) -> None:
    program = """if True:
        import sys, hashlake
        store = hashlake.open(sys.argv[1], create=True)
        store.upsert([{"id": 1, "vector": [1, 2]}])
        store.track("copy").upsert(store.scan())
        print(store.track("copy").search([1, 2]).ids)
        print({"numpy", "pyarrow", "pandas", "polars", "asyncio", "inspect"} & sys.modules.keys())
    """
    assert python(program, tmp_path) == "[1]\nset()"


def test_pandas_needs_no_pyarrow() -> None:
    program = """if True:
        import sys
        sys.modules["pyarrow"] = None
        import hashlake, pandas
        store = hashlake.open("memory://", create=True)
        store.upsert(pandas.DataFrame({"vector": [[1], [2]], "lang": [None, "en"]}))
        print(store.get([0, 1]).column("lang"), store.get([0, 1]).to_pandas().shape)
    """
    assert python(program) == "[None, 'en'] (2, 3)"


def holding_itself() -> list[Any]:
    loop: list[Any] = []
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"vector": [1, float("nan")]}, 'row 3001, column "vector": .* holds NaN'),
        ({"vector": [1, 1e300]}, "row 3001, .* holds infinity"),
        ({"vector": [1, 2, 3]}, "row 3001, .* has 3 dimensions, but the track has 2"),
        ({"vector": [0, 0]}, "row 3001, .* is zero"),
        ({"vector": None}, "row 3001, .* is missing"),
        ({"vector": [1, "2"]}, 'row 3001, column "vector": this is text, but an earlier'),
        ({"n": "x"}, 'row 3001, column "n": this is text, but an earlier value is a number'),
        ({"n": 2**64}, "row 3001, .* does not fit a signed 64-bit integer"),
        ({"n": 2**200}, 'row 3001, column "n"'),
        ({"m": {"k": object()}}, 'row 3001, column "m.k": a value of type object cannot'),
        ({"m": {1: 2}}, "row 3001, .* a key must be a str, not int"),
        ({"m": "\ud800"}, 'row 3001, column "m": .* surrogates'),
        ({"m": holding_itself()}, "row 3001, .* may nest at most 32 deep"),
        ({"m": {str(key): 1 for key in range(5000)}}, "over 4096 different keys"),
    ],
)
def test_a_bad_row_is_named(store: Store, bad: dict[str, Any], message: str) -> None:
    good, before = {"vector": [1, 2], "n": 1}, store.commit_id()
    with pytest.raises(InvalidInputError, match=message) as raised:
        store.upsert(iter([good] * 3000 + [good | bad]))
    assert raised.value.row == 3000
    assert store.commit_id() == before


@pytest.mark.parametrize(
    ("rows", "kind", "message"),
    [
        (None, TypeError, "not NoneType"),
        ("rows.csv", TypeError, "`ingest` reads files"),
        ([1.0, 2.0], InvalidInputError, "row 1 is of type float"),
        (np.ones((2, 2, 2)), InvalidInputError, "not lists of numbers"),
        (np.ones((2, 0)), InvalidInputError, "0 dimensions"),
        (np.ones((2, 2), complex), InvalidInputError, "type complex cannot be stored"),
        ({"id": [1], "vector": MATRIX}, InvalidInputError, "differ in length"),
        ([{"text": "a"}], InvalidInputError, "no column of vectors"),
        ([{}], InvalidInputError, "no column of vectors"),
        (pa.chunked_array([[1]]), InvalidInputError, "cannot read the Arrow data"),
        (pd.DataFrame({"vector": [[1], [2]], "m": [1, "a"]}), InvalidInputError, "row 2, column"),
    ],
)
def test_what_is_not_rows(store: Store, rows: Any, kind: type[Exception], message: str) -> None:
    with pytest.raises(kind, match=message):
        store.upsert(rows)


def test_bad_rows_can_be_skipped(store: Store) -> None:
    written = store.upsert([[1, 2], [0, 0], [3, 4]], skip_bad_rows=True)
    assert (written.rows, written.skipped) == (2, 1)
    assert written.skip_reasons[0].startswith("row 2")


def test_a_generator_that_fails_commits_nothing(store: Store) -> None:
    def batches() -> Iterator[Any]:
        yield pa.RecordBatch.from_pylist(ROWS)
        raise ZeroDivisionError

    reader = pa.RecordBatchReader.from_batches(pa.Table.from_pylist(ROWS).schema, batches())
    for rows in [batches(), reader]:
        with pytest.raises(ZeroDivisionError):
            store.upsert(rows)
    assert store.info().rows == 0


def test_files_go_in_and_out(
    store: Store, tmp_path: Path, caplog: pytest.LogCaptureFixture
) -> None:
    text = 'id,vector,word\n1,"[1,2]",café\n2,"[0,0]",zéro\n'
    (tmp_path / "in.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(InvalidInputError, match=r"in\.csv.*zero"):
        store.ingest(tmp_path / "in.csv")
    with pytest.raises(hashlake.NotFoundError, match=r"gone\.csv"):
        store.ingest([tmp_path / "gone.csv"])
    written = store.ingest(tmp_path / "in.csv", skip_bad_rows=True, message="a file")
    assert (written.rows, written.skipped) == (1, 1)
    assert "1252" in caplog.text
    assert store.scan().to_file(tmp_path / "out.parquet") == 1
    assert pl.read_parquet(tmp_path / "out.parquet")["word"].to_list() == ["café"]

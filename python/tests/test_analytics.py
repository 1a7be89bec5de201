"""DuckDB, Polars and pyarrow read a scan as it is."""

import datetime as dt
import pickle
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
import pytest
from bed import Bed, columns, nearest, vectors

import hashlake
from hashlake import Store


def test_every_engine_reads_the_same_scan(large: str) -> None:
    rows = hashlake.open(large).scan(["lang", "n"], where="n < ?", params=[2])
    expected = [("en", 100), ("fr", 100)]
    assert (
        duckdb.sql("select lang, count(*) from rows group by 1 order by 1").fetchall() == expected
    )
    assert duckdb.sql("select count(*) from rows a join rows b using (n)").fetchall() == [(20_000,)]
    assert pl.DataFrame(rows).group_by("lang").len().sort("lang").rows() == expected
    assert pa.table(rows).schema == pa.schema(rows) == rows.to_arrow().schema
    assert len(rows.to_pandas()) == len(rows.to_polars()) == len(list(rows)) == 200
    assert sum(map(len, rows.batches())) == 200


def test_two_small_columns_fetch_under_a_tenth(large: str, bed: Bed) -> None:
    size = hashlake.open(large).info().bytes
    bed.counts()
    rows = hashlake.open(large).scan(["lang", "n"])
    assert pa.table(rows).num_rows == 10_000
    assert bed.counts()["bytes_down"] < size / 10


def test_a_filter_that_matches_nothing_fetches_no_vector(large: str, bed: Bed) -> None:
    size = hashlake.open(large).info().bytes
    bed.counts()
    rows = hashlake.open(large).scan(where="n > 100")
    assert rows.to_arrow().shape == (0, 4)
    assert bed.counts()["bytes_down"] < size / 100


def test_a_scan_stays_on_its_commit(filled: Store) -> None:
    rows, before = filled.scan("id"), filled.commit_id()
    filled.delete(where="id >= 50")
    for old in [rows, pickle.loads(pickle.dumps(rows)), filled.at(before).scan()]:
        assert pa.table(old).num_rows == 200
    assert pa.table(filled.scan()).num_rows == 50


def test_a_range_of_time(store: Store) -> None:
    days = [dt.date(2026, 3, day) for day in range(1, 6)]
    store.upsert(columns(5) | {"day": days}, time="day")
    rows = store.scan("id", since=days[1], until="2026-03-04")
    assert sorted(row["id"] for row in rows) == [1, 2]


def test_hits_join_a_parquet_file(filled: Store, tmp_path: Path) -> None:
    prices = tmp_path / "prices.parquet"
    pl.DataFrame({"id": range(200), "price": range(0, 2000, 10)}).write_parquet(prices)
    query = vectors(1, seed=1)
    hits = filled.search(query)  # noqa: F841 - DuckDB finds it by name
    sql = "select price from hits join read_parquet(?) using (id) order by _score desc"
    found = duckdb.execute(sql, [str(prices)]).fetchall()
    assert found == [(10 * id,) for id in nearest(vectors(200), query)[0]]


def test_an_engine_hears_of_a_failure_midway(large: str, bed: Bed) -> None:
    rows = hashlake.open(large).scan()
    bed.set(faults=[{"kind": "damage", "rate": 1}])
    with pytest.raises(duckdb.Error, match="damaged"):
        duckdb.sql("select count(*) from rows").fetchall()
    with pytest.raises(hashlake.CorruptError):
        rows.to_arrow()

"""Joins search results to a Parquet file, and aggregates a scan, in DuckDB."""

import tempfile

import duckdb
import numpy as np

import hashlake

vectors = np.random.default_rng(0).normal(size=(1000, 32))
store = hashlake.open("memory://", create=True)
store.upsert({"id": np.arange(1000), "vector": vectors, "lang": ["en", "fr"] * 500})

with tempfile.TemporaryDirectory() as folder:
    prices = f"{folder}/prices.parquet"
    duckdb.sql("select range as id, 10 * range as price from range(1000)").write_parquet(prices)

    hits = store.search(vectors[7], k=3)
    join = "select id, price from hits join read_parquet(?) using (id) order by _score desc"
    print(duckdb.execute(join, [prices]).fetchall())

rows = store.scan(select=["lang"], where="id < 100")
print(duckdb.sql("select lang, count(*) from rows group by 1 order by 1").fetchall())

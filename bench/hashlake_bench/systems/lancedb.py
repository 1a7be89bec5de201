"""LanceDB with `IVF_SQ`, the fastest of its indexes that reaches the wanted recall."""

import os
from importlib.metadata import version
from typing import Any

import lancedb
import pyarrow as pa
import pyarrow.parquet as pq
from lancedb.index import FTS, Bitmap, BTree, IvfSq

from hashlake_bench.exact import K, Vectors
from hashlake_bench.systems.peer import Peer
from hashlake_bench.systems.system import Layout, Question

_TABLE = "rows"

# On a small machine Lance otherwise loads one partition at a time.
os.environ.setdefault("LANCE_CPU_THREADS", "32")


class LanceDb(Peer):
    name = "lancedb"

    def describe(self) -> str:
        return f"{version('lancedb')}, IVF_SQ, {self.cells} cells"

    def load(self, layout: Layout) -> None:
        rows = pq.read_table(self.data.parquet)
        if layout.cluster_by:
            rows = rows.sort_by(layout.cluster_by)
        table = self._connect(self.place.proxy).create_table(_TABLE, rows)
        table.create_index("vector", config=IvfSq("cosine", num_partitions=self.cells))
        for column in layout.filtered:
            table.create_index(column, config=Bitmap())
        if layout.cluster_by:
            # On sorted rows, a B-tree takes one round trip fewer than a bitmap.
            table.create_index(layout.cluster_by, config=BTree())
        if layout.keywords:
            table.create_index(layout.keywords, config=FTS())

    def open(self, endpoint: str) -> Any:
        return self._connect(endpoint).open_table(_TABLE)

    def search(self, handle: Any, question: Question, vector: Vectors) -> list[int]:
        if not question.by_vector:
            query = handle.search(question.keywords, query_type="fts")
        elif question.keywords:
            query = handle.search(query_type="hybrid").vector(vector).text(question.keywords)
        else:
            query = handle.search(vector)
        if question.by_vector:
            query = query.distance_type("cosine")
        if question.probes:
            query = query.nprobes(question.probes)
        if question.exact:
            query = query.bypass_vector_index()
        if question.where:
            query = query.where(str(question.where), prefilter=True)
        hits = query.select(["id", *self.data.column_names]).limit(K).to_arrow()
        return list(hits["id"].to_pylist())

    def create(self, rows: pa.Table) -> None:
        self._connect(self.place.server).create_table(_TABLE, rows)

    def append(self, handle: Any, rows: pa.Table) -> None:
        handle.add(rows)

    def count(self, handle: Any) -> int:
        return int(handle.count_rows())

    def rehearse(self) -> None:
        rows = pa.table({"vector": pa.array([[1.0, 0.0]], pa.list_(pa.float32(), 2))})
        table = lancedb.connect("memory://").create_table(_TABLE, rows)
        table.add(rows)
        table.search([1.0, 0.0]).to_arrow()

    def prefetch(self, handle: Any) -> None:
        for index in handle.list_indices():
            handle.prewarm_index(index.name)

    def _connect(self, endpoint: str) -> Any:
        options = {"endpoint": endpoint, "allow_http": "true", "region": os.environ["AWS_REGION"]}
        return lancedb.connect(self.place.url, storage_options=options)

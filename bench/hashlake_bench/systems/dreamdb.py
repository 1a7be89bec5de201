"""DreamDB with its IVF index. It holds ids and vectors only, which is its cheapest case."""

import gc
from importlib.metadata import version
from typing import Any

import dreamdb
import numpy as np
import pyarrow as pa

from hashlake_bench.exact import K, Vectors
from hashlake_bench.systems.peer import Peer
from hashlake_bench.systems.system import Layout, Question

_DATASET = "rows"
_TRAINING_ROWS_A_CELL = 64


class DreamDb(Peer):
    name = "dreamdb"
    slow_to_ingest = True

    def describe(self) -> str:
        return f"{version('dreamdb')}, IVF, {self.cells} cells, no columns"

    def load(self, layout: Layout) -> None:
        # Its API needs a Python list per row, which Python's garbage collector would keep
        # rescanning.
        gc.disable()
        base, backend = self.data.base, self._backend(self.place.proxy)
        count, dim = base.shape
        chosen = np.random.default_rng(0).permutation(count)[: _TRAINING_ROWS_A_CELL * self.cells]
        index = dreamdb.train_and_publish_ivf_centroids(backend, base[chosen], dim, self.cells)
        schema = dreamdb.Schema().add_embedding(
            "vector", dim, algorithm="dreamdb.ivf-cosine", spatial_index=index
        )
        # One append leaves one object for each cell, which is the quickest layout to query.
        rows = ({"_anchor": row, "vector": vector} for row, vector in enumerate(base))
        dreamdb.Dataset.create(_DATASET, schema, backend).append_many(rows)

    def open(self, endpoint: str) -> Any:
        return dreamdb.Dataset.open(_DATASET, backend=self._backend(endpoint))

    def search(self, handle: Any, question: Question, vector: Vectors) -> list[int]:
        batches = handle.iter_vector("vector", vector, K, nprobe=question.probes, fields=[])
        return [anchor for batch in batches for anchor in batch["_time_anchors"]]

    def create(self, rows: pa.Table) -> None:
        schema = dreamdb.Schema().add_embedding("vector", self.data.base.shape[1])
        self.append(
            dreamdb.Dataset.create(_DATASET, schema, self._backend(self.place.server)), rows
        )

    def append(self, handle: Any, rows: pa.Table) -> None:
        handle.append_many(rows.rename_columns({"id": "_anchor"}).to_pylist())

    def count(self, handle: Any) -> int:
        return int(handle.count())

    def _backend(self, endpoint: str) -> str:
        return f"{endpoint}/{self.place.bucket}/{self.place.prefix}"

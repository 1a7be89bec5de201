"""A data set on disk: base rows, held-out queries and their exact neighbours."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hashlake_bench import cache, exact
from hashlake_bench.exact import Hits, RowNumbers, Vectors

QUERIES = 1_000
FEWEST_ROWS = 1_000
TRUTH_DEPTH = 100
_ROW_GROUP = 65_536


@dataclass(frozen=True)
class Rows:
    """Vectors and, row for row, the columns that go with them."""

    vectors: Vectors
    columns: dict[str, pa.Array]

    def take(self, rows: RowNumbers) -> "Rows":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Rows(self.vectors[rows], columns)

    def hold_out(self, limit: int | None = None) -> "tuple[Rows, Rows]":
        """Draws the queries, and at most `limit` other rows, which stay in their order."""
        shuffled = np.random.default_rng(0).permutation(len(self.vectors))
        return self.take(np.sort(shuffled[QUERIES:][:limit])), self.take(shuffled[:QUERIES])

    def table(self) -> pa.Table:
        count, dim = self.vectors.shape
        vector = pa.FixedSizeListArray.from_arrays(self.vectors.reshape(-1), dim)
        return pa.table({"id": np.arange(count), "vector": vector, **self.columns})


@dataclass(frozen=True)
class Dataset:
    """A folder of `base.npy`, `base.parquet`, `queries.npy`, `queries.parquet` and `truth.npy`."""

    folder: Path

    @staticmethod
    def write(folder: Path, base: Rows, queries: Rows) -> "Dataset":
        cache.progress(f"finding the exact neighbours in {folder.name}")
        with cache.building(folder) as draft:
            draft.mkdir()
            np.save(draft / "truth.npy", exact.nearest(base.vectors, queries.vectors, TRUTH_DEPTH))
            for name, rows in ("base", base), ("queries", queries):
                np.save(draft / f"{name}.npy", rows.vectors)
                pq.write_table(
                    rows.table(),
                    draft / f"{name}.parquet",
                    row_group_size=_ROW_GROUP,
                    use_dictionary=list(rows.columns),
                )
        return Dataset(folder)

    def __reduce__(self) -> tuple[type["Dataset"], tuple[Path]]:
        """Pickles only the folder's path, not the arrays loaded from it."""
        return Dataset, (self.folder,)

    @property
    def name(self) -> str:
        return self.folder.name

    def is_from(self, *names: str) -> bool:
        """Whether this is one of the named sets, a sample of one, or a file named after one."""
        return self.name.split("-")[0] in names

    @property
    def parquet(self) -> Path:
        return self.folder / "base.parquet"

    @cached_property
    def base(self) -> Vectors:
        return np.asarray(np.load(self.folder / "base.npy", mmap_mode="r"))

    @cached_property
    def queries(self) -> Vectors:
        return np.asarray(np.load(self.folder / "queries.npy"))

    @cached_property
    def truth(self) -> RowNumbers:
        return np.asarray(np.load(self.folder / "truth.npy"))

    @cached_property
    def column_names(self) -> list[str]:
        """The columns other than `id` and `vector`."""
        return list(pq.read_schema(self.parquet).names[2:])

    def columns(self, part: str = "base") -> dict[str, pa.Array]:
        table = pq.read_table(self.folder / f"{part}.parquet", columns=self.column_names)
        return {name: table[name].combine_chunks() for name in self.column_names}

    def recall(self, hits: Hits) -> float:
        """Recall@10 of the answers to all the queries."""
        return exact.recall(self.base, self.queries, self.truth, hits)

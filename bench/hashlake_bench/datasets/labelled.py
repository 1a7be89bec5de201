"""A labelled set, split into base rows, training queries (`lessons`) and test queries."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hashlake_bench import exact
from hashlake_bench.datasets.dataset import Dataset
from hashlake_bench.exact import Hits, K, Vectors

_ROWS, _LESSONS, _TESTS = 60_000, 10_000, 4_000
_SHOWN = 30

Labels = NDArray[np.intp]


@dataclass(frozen=True)
class Labelled:
    base: Vectors
    lessons: Vectors
    tests: Vectors
    labels: list[Labels]
    """The labels of `base`, `lessons` and `tests`, in that order."""

    @staticmethod
    def of(data: Dataset) -> "Labelled":
        """Splits a data set, using at most a third of its rows as queries."""
        column = data.columns()["category" if data.is_from("wordnet") else "label"]
        labels = np.unique(column.to_numpy(zero_copy_only=False), return_inverse=True)[1]
        order = np.random.default_rng(0).permutation(len(labels))
        lessons, tests = min(_LESSONS, len(order) // 4), min(_TESTS, len(order) // 12)
        taught, tested, rest = np.split(order, [lessons, lessons + tests])
        parts = rest[:_ROWS], taught, tested
        vectors = [data.base[it] for it in parts]
        return Labelled(vectors[0], vectors[1], vectors[2], [labels[it] for it in parts])

    def write_feedback(self, path: Path) -> None:
        """Marks as relevant those of each training query's nearest rows that share its label."""
        with path.open("w") as file:
            for start in range(0, len(self.lessons), 1000):
                lessons, labels = self.lessons[start:][:1000], self.labels[1][start:][:1000]
                nearest = exact.nearest(self.base, lessons, _SHOWN)
                for vector, label, rows in zip(lessons, labels, nearest, strict=True):
                    relevant = rows[self.labels[0][rows] == label].tolist()
                    print(json.dumps({"vector": vector.tolist(), "relevant": relevant}), file=file)

    def precision(self, hits: Hits) -> float:
        """Precision@10: the share of the test queries' hits that have the query's label."""
        return float(np.mean(self.labels[0][np.array(hits)[:, :K]] == self.labels[2][:, None]))

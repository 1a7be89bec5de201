"""Exact cosine search, and recall against it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.float32]
RowNumbers = NDArray[np.int64]
Hits = Sequence[Sequence[int]]
"""For each query, the row numbers that a system returned."""

K = 10
WANTED_RECALL = 0.95
_BLOCK_ROWS = 50_000
# Scores this close count as tied: summation order can change an f32 score by a few ulps.
_TIE = 1e-6


def normalised(vectors: Vectors) -> Vectors:
    unit: Vectors = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return unit


def nearest(base: Vectors, queries: Vectors, k: int) -> RowNumbers:
    """The `min(k, len(base))` nearest rows to each query, best first."""
    rows, scores = [], []
    for start in range(0, len(base), _BLOCK_ROWS):
        block = queries @ normalised(base[start : start + _BLOCK_ROWS]).T
        keep = min(k, block.shape[1])
        best = np.argpartition(block, -keep, axis=1)[:, -keep:]
        rows.append(best + start)
        scores.append(np.take_along_axis(block, best, axis=1))
    order = np.argsort(-np.hstack(scores), axis=1, kind="stable")[:, :k]
    return np.take_along_axis(np.hstack(rows), order, axis=1)


def recall(base: Vectors, queries: Vectors, truth: RowNumbers, hits: Hits) -> float:
    """Mean recall@K. A hit that ties with the K-th true neighbour counts as correct."""
    found = 0
    for query, true_rows, rows in zip(normalised(queries), truth[:, :K], hits, strict=True):
        bar = normalised(base[true_rows[-1]]) @ query - _TIE
        distinct = np.unique(np.asarray(rows[:K], dtype=np.int64))
        found += int(np.count_nonzero(normalised(base[distinct]) @ query >= bar))
    return found / truth[:, :K].size

"""A user's own vectors, from a `.fvecs` or `.npy` file."""

from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

from hashlake_bench.datasets.dataset import FEWEST_ROWS, QUERIES, Rows
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import Vectors

SUFFIXES = (".fvecs", ".npy")
_FEWEST_QUERIES = 100


def build(path: Path) -> tuple[Rows, Rows]:
    """The queries come from `X_query.*` if the file is `X_base.*`; otherwise they are held out."""
    base = _read(path)
    query_path = path.with_stem(path.stem.removesuffix("base") + "query")
    if path.stem.endswith("base") and query_path.exists():
        queries = _read(query_path)
        if queries.shape[1] != base.shape[1]:
            raise BenchError(f"{query_path} and {path} differ in dimension")
        if len(base) < FEWEST_ROWS or len(queries) < _FEWEST_QUERIES:
            raise BenchError(f"{path} needs {FEWEST_ROWS} rows, and {_FEWEST_QUERIES} queries")
        return Rows(base, {}), Rows(queries[:QUERIES], {})
    if len(base) < (needed := FEWEST_ROWS + QUERIES):
        raise BenchError(f"{path} has {len(base)} rows; holding out queries needs {needed}")
    return Rows(base, {}).hold_out()


def _read(path: Path) -> Vectors:
    try:
        array = _read_fvecs(path) if path.suffix == ".fvecs" else open_memmap(path, "r")
        vectors = np.ascontiguousarray(array, dtype=np.float32)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise BenchError(f"cannot read {path}: {error}") from error
    if vectors.ndim != 2 or vectors.size == 0:
        raise BenchError(f"{path} has shape {vectors.shape}; it must hold one vector a row")
    unusable = np.flatnonzero(~np.isfinite(vectors).all(axis=1) | ~vectors.any(axis=1))
    if unusable.size:
        raise BenchError(f"{path}, row {unusable[0]}: a zero or non-finite vector has no cosine")
    return vectors


def _read_fvecs(path: Path) -> Vectors:
    words = np.fromfile(path, dtype="<i4")
    dim = int(words[0]) if words.size else 0
    if dim <= 0 or path.stat().st_size % (4 * (dim + 1)) or (words[:: dim + 1] != dim).any():
        raise ValueError("it is not a run of whole vectors of one dimension")
    return words.reshape(-1, dim + 1)[:, 1:].view("<f4")

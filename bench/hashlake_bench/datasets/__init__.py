"""Finds a data set by name or file, and builds it the first time."""

import hashlib
import importlib
import shutil
from pathlib import Path

import numpy as np

from hashlake_bench import cache
from hashlake_bench.datasets import own
from hashlake_bench.datasets.dataset import FEWEST_ROWS, Dataset, Rows
from hashlake_bench.errors import BenchError

__all__ = ["BUILT_IN", "FEWEST_ROWS", "Dataset", "Rows", "load"]

BUILT_IN = ("sift", "wordnet", "fashion")


def load(name: str, rows: int | None = None) -> Dataset:
    """A built-in set or the one in a `.fvecs` or `.npy` file, cut to `rows` if that is given."""
    whole = _built_in(name) if name in BUILT_IN else _own(name)
    return whole if rows is None else _sample(whole, rows)


def _own(name: str) -> Dataset:
    path = Path(name).resolve()
    if path.suffix not in own.SUFFIXES or not path.is_file():
        raise BenchError(f"no set {name!r}: name {', '.join(BUILT_IN)}, or a .fvecs or .npy file")
    version = hashlib.sha256(f"{path} {path.stat().st_mtime_ns}".encode()).hexdigest()[:8]
    stem = "".join(letter if letter.isascii() and letter.isalnum() else "-" for letter in path.stem)
    folder = cache.ROOT / f"{stem}-{version}"
    return Dataset(folder) if folder.exists() else Dataset.write(folder, *own.build(path))


def _sample(whole: Dataset, rows: int) -> Dataset:
    """A set with the same queries and a seeded choice of the rows, for quick runs."""
    if rows >= len(whole.base):
        return whole
    folder = cache.ROOT / f"{whole.name}-{rows}"
    if folder.exists():
        return Dataset(folder)
    chosen = np.sort(np.random.default_rng(0).choice(len(whole.base), rows, replace=False))
    base = Rows(whole.base, whole.columns()).take(chosen)
    return Dataset.write(folder, base, Rows(whole.queries, whole.columns("queries")))


def _built_in(name: str) -> Dataset:
    folder = cache.ROOT / name
    if not folder.exists():
        pieces = cache.ROOT / "pieces" / name
        # Imported late: OpenCV and ONNX Runtime are slow to load, and only a build needs them.
        builder = importlib.import_module(f"{__name__}.{name}")
        Dataset.write(folder, *builder.build(pieces))
        shutil.rmtree(pieces, ignore_errors=True)
    return Dataset(folder)

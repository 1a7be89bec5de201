"""Shares out a set's rows among tenants whose sizes follow Zipf's law."""

import numpy as np
import pyarrow as pa

from hashlake_bench import cache
from hashlake_bench.datasets.dataset import Dataset, Rows
from hashlake_bench.exact import RowNumbers

COLUMN = "tenant"
COUNT = 2_000
# Shuffled, so that the order of the names says nothing about the sizes.
NAMES = tuple(f"tenant-{number:04}" for number in np.random.default_rng(0).permutation(COUNT))
"""The tenants, largest first."""


def sizes(rows: int) -> RowNumbers:
    """The rows of each tenant, largest first: the n-th has an n-th as many as the first."""
    shares = np.cumsum(1 / np.arange(1, COUNT + 1))
    ends = np.round(rows * shares / shares[-1]).astype(np.int64)
    return np.sort(np.diff(ends, prepend=0))[::-1]


def of(whole: Dataset) -> Dataset:
    """A set with the same queries and the same rows, shuffled, each with a tenant at random."""
    folder = cache.ROOT / f"{whole.name}-tenants"
    if folder.exists():
        return Dataset(folder)
    random, count = np.random.default_rng(1), len(whole.base)
    rows = Rows(whole.base, whole.columns()).take(random.permutation(count))
    owners = random.permutation(np.repeat(np.arange(COUNT), sizes(count)))
    base = Rows(rows.vectors, {**rows.columns, COLUMN: pa.array(NAMES).take(owners)})
    return Dataset.write(folder, base, Rows(whole.queries, whole.columns("queries")))

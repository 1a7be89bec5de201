"""FAISS in RAM: the baseline for warm queries. It has no object store, so nothing else is timed."""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import faiss
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from hashlake_bench import cache, tuning
from hashlake_bench.datasets import Dataset
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import K, Vectors, normalised
from hashlake_bench.systems.system import Warm

_REFINE_FACTORS = (2, 3, 4, 6, 10, 20, 50)
_REPEATS = 3
_MORE_THAN_ANY_CACHE = 256 << 20
_LEAST_ROWS_A_CELL = 39


@dataclass(frozen=True)
class Setting:
    probes: int
    refine: int | None = None

    def __str__(self) -> str:
        return f"{self.probes} probes" + (f", refine {self.refine * K}" if self.refine else "")

    def parameters(self) -> Any:
        probes = faiss.SearchParametersIVF(nprobe=self.probes)
        if self.refine is None:
            return probes
        return faiss.IndexRefineSearchParameters(k_factor=self.refine, base_index_params=probes)


class Faiss:
    """An index over unit vectors, where L2 ranks as cosine does. It is built once and cached."""

    def __init__(self, data: Dataset, *, fast_scan: bool) -> None:
        count, dim = data.base.shape
        cells = max(math.sqrt(count), min(1024, count / _LEAST_ROWS_A_CELL))
        self._data, self._fast_scan = data, fast_scan
        self._cells = 1 << round(math.log2(cells))
        self._queries = normalised(data.queries)
        codes = f"PQ{dim if dim % 2 else dim // 2}x4fs,RFlat" if fast_scan else "Flat"
        self._factory = f"IVF{self._cells},{codes}"
        self._file = data.folder / f"{self._factory}.{faiss.__version__}.faiss"

    def describe(self) -> str:
        blas = {pool["architecture"] for pool in threadpool_info() if pool.get("architecture")}
        return f"{faiss.__version__}, {self._factory}, BLAS kernel {' and '.join(sorted(blas))}"

    def recall(self, setting: Setting) -> float:
        rows = self._index.search(self._queries, K, params=setting.parameters())[1]
        return self._data.recall([hits[hits >= 0] for hits in rows])

    def tuned(self, wanted: float) -> Setting:
        """The fastest setting that reaches the recall. The candidates are cached, not timings."""
        file = self._file.with_suffix(f".{wanted:.4f}.json")
        if not file.exists():
            with cache.building(file) as draft:
                draft.write_text(json.dumps([asdict(each) for each in self._reaching(wanted)]))
        settings = [Setting(**each) for each in json.loads(file.read_text())]
        if not settings:
            raise BenchError(f"{self._factory} does not reach a recall of {wanted:.3f}")
        with threadpool_limits(1):
            return max(settings, key=lambda setting: self._rate(setting, [self._queries]))

    def warm(self, setting: Setting, threads: int) -> Warm:
        half = len(self._queries) // 2
        batch, singles = [self._queries[:half]], list(self._queries[half:, None])
        with threadpool_limits(threads):
            return Warm(self._rate(setting, batch), self._rate(setting, singles))

    def _reaching(self, wanted: float) -> Iterator[Setting]:
        def recall(refine: int | None, probes: int) -> float:
            return self.recall(Setting(probes, refine))

        # A shorter list to refine never needs fewer probes, so the first to fail ends the search.
        most = self._cells
        for refine in reversed(_REFINE_FACTORS) if self._fast_scan else [None]:
            probes = tuning.fewest_probes(partial(recall, refine), wanted, most, tolerance=1.0)
            if probes is None:
                return
            most = min(4 * probes, self._cells)
            yield Setting(probes, refine)

    def _rate(self, setting: Setting, calls: list[Vectors]) -> float:
        """Queries a second, at the best of a few repeats."""
        parameters, best = setting.parameters(), math.inf
        for _ in range(_REPEATS):
            # Evict the previous repeat's data from the CPU caches.
            np.ones(_MORE_THAN_ANY_CACHE, np.uint8).max()
            start = time.perf_counter()
            for queries in calls:
                self._index.search(queries, K, params=parameters)
            best = min(best, time.perf_counter() - start)
        return sum(map(len, calls)) / best

    @cached_property
    def _index(self) -> Any:
        if not self._file.exists():
            cache.progress(f"building {self._factory}")
            base = normalised(self._data.base)
            index = faiss.index_factory(base.shape[1], self._factory)
            index.train(base)
            index.add(base)
            with cache.building(self._file) as draft:
                faiss.write_index(index, str(draft))
        return faiss.read_index(str(self._file))

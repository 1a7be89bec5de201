"""Sets too large to come from real data here. They are made a piece at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hashlake_bench import cache
from hashlake_bench.exact import Vectors

_CLUSTERS = 256
_LATENT = 16
_PIECE = 50_000


@dataclass(frozen=True)
class Synthetic:
    """Overlapping Gaussian clusters in 16 dimensions, mapped into `dim`, with noise."""

    rows: int
    dim: int

    def __str__(self) -> str:
        return f"{self.rows:,} x {self.dim}"

    def draw(self, count: int, seed: int) -> Vectors:
        shared = np.random.default_rng(self.dim)
        centres = shared.standard_normal((_CLUSTERS, _LATENT), np.float32)
        basis = shared.standard_normal((_LATENT, self.dim), np.float32)
        rng = np.random.default_rng([self.dim, seed])
        latent = centres[rng.integers(_CLUSTERS, size=count)]
        latent += 0.7 * rng.standard_normal((count, _LATENT), np.float32)
        noise = rng.random((count, self.dim), np.float32) - 0.5
        return np.asarray(latent @ basis + noise, np.float32)

    def queries(self, count: int) -> Vectors:
        return self.draw(count, 0)

    def file(self) -> Path:
        """The rows as `.npy`, which are written if they are not in the cache."""
        path = cache.ROOT / f"synthetic-{self.rows}x{self.dim}.npy"
        if not path.exists():
            cache.progress(f"writing {path}")
            with cache.building(path) as draft, draft.open("wb") as out:
                header = {"descr": "<f4", "fortran_order": False, "shape": (self.rows, self.dim)}
                np.lib.format.write_array_header_1_0(out, header)
                for first in range(0, self.rows, _PIECE):
                    self.draw(min(_PIECE, self.rows - first), 1 + first).tofile(out)
        return path

"""The training images of Fashion-MNIST, as 784 grey levels each."""

import gzip
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hashlake_bench import cache
from hashlake_bench.datasets.dataset import Rows

LABELS = (
    "top",
    "trouser",
    "pullover",
    "dress",
    "coat",
    "sandal",
    "shirt",
    "sneaker",
    "bag",
    "boot",
)


def build(_pieces: Path) -> tuple[Rows, Rows]:
    folder = cache.debian_package("dataset-fashion-mnist") / "usr/share/datasets/fashion-mnist"
    labels = _read_idx(folder / "train-labels-idx1-ubyte.gz")
    images = _read_idx(folder / "train-images-idx3-ubyte.gz").reshape(len(labels), -1)
    return Rows(images.astype(np.float32), {"label": pa.array(LABELS).take(labels)}).hold_out()


def _read_idx(path: Path) -> NDArray[np.uint8]:
    """Reads an IDX file. Its fourth byte is the number of 32-bit dimensions in the header."""
    data = gzip.decompress(path.read_bytes())
    return np.frombuffer(data, np.uint8, offset=4 + 4 * data[3])

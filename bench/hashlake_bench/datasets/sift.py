"""A million SIFT descriptors of the photographs in Debian's wallpaper packages."""

from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hashlake_bench import cache
from hashlake_bench.datasets.dataset import Rows
from hashlake_bench.errors import BenchError

PACKAGES = (
    "plasma-workspace-wallpapers",
    "mate-backgrounds",
    "ukui-wallpapers",
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
)
ROWS = 1_000_000
DIM = 128
LONGEST_SIDE = 3_000


def build(pieces: Path) -> tuple[Rows, Rows]:
    images = _images()
    described = [
        cache.piece(pieces / f"{name.replace('/', '_')}.npy", partial(_describe, path))
        for name, path in images.items()
    ]
    descriptors = np.vstack(described)
    image_of_row = np.repeat(np.arange(len(images)), [len(each) for each in described])
    _, first_seen = np.unique(descriptors.view(f"V{DIM}").ravel(), return_index=True)
    distinct = np.sort(first_seen[descriptors[first_seen].any(axis=1)])
    names = pa.array(list(images)).take(image_of_row[distinct])
    return Rows(descriptors[distinct].astype(np.float32), {"image": names}).hold_out(ROWS)


def _images() -> dict[str, Path]:
    images = {}
    for package in PACKAGES:
        share = cache.debian_package(package) / "usr/share"
        for path in sorted(share.rglob("*.jpg")):
            if not path.is_symlink() and path.stem != "screenshot":
                images[str(path.relative_to(share))] = path
    return images


def _describe(path: Path) -> NDArray[np.uint8]:
    """OpenCV's descriptors are whole numbers below 256, so a byte holds each exactly."""
    image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    if image is None:
        raise BenchError(f"cannot decode {path}: delete its package's folder and run again")
    scale = LONGEST_SIDE / max(image.shape)
    if scale < 1:
        image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    detector = cv2.SIFT.create(nfeatures=60_000, contrastThreshold=0.01)
    keypoints, descriptors = detector.detectAndCompute(image, None)
    return np.asarray(descriptors, np.uint8) if keypoints else np.empty((0, DIM), np.uint8)

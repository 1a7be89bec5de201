"""A cache outside the checkout, for data sets and other files that are slow to build."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hashlake_bench.errors import BenchError

T = TypeVar("T", bound=np.generic)

ROOT = Path(os.environ.get("HASHLAKE_BENCH_CACHE") or Path.home() / ".cache/hashlake-bench")


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def building(target: Path) -> Iterator[Path]:
    """Yields a temporary path, which is renamed to `target` unless the block raises."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch:
        draft = Path(scratch) / target.name
        yield draft
        draft.rename(target)


def piece(path: Path, compute: Callable[[], NDArray[T]]) -> NDArray[T]:
    """An array computed once, so that an interrupted build resumes where it stopped."""
    if not path.exists():
        progress(f"computing {path.relative_to(ROOT)}")
        with building(path) as draft:
            np.save(draft, compute())
    array: NDArray[T] = np.load(path)
    return array


def debian_package(name: str) -> Path:
    """The unpacked files of a Debian package. Nothing is installed, so this needs no root."""
    folder = ROOT / "debian" / name
    if folder.exists():
        return folder
    if not shutil.which("apt-get"):
        raise BenchError(f"no apt-get here: unpack Debian's package {name} into {folder}")
    progress(f"downloading {name}")
    with building(folder) as draft:
        download = subprocess.run(
            ["apt-get", "download", name], cwd=draft.parent, capture_output=True, text=True
        )
        if download.returncode:
            raise BenchError(
                f"cannot download {name}; try `apt-get update`: {download.stderr.strip()}"
            )
        subprocess.run(["dpkg", "-x", next(draft.parent.glob("*.deb")), draft], check=True)
    return folder

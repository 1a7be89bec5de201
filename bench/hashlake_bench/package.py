"""Builds the Python package, unless the environment names a prebuilt one, and runs work with it."""

import functools
import multiprocessing
import os
import shutil
import sys
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

from hashlake_bench import cache
from hashlake_bench.binaries import CHECKOUT, output
from hashlake_bench.errors import BenchError
from hashlake_bench.systems import Hashlake, System

T = TypeVar("T")


@functools.cache
def wheel() -> Path:
    """The package's wheel: a release build, unless `HASHLAKE_WHEEL` names one."""
    if prebuilt := os.environ.get("HASHLAKE_WHEEL"):
        return Path(prebuilt)
    folder = CHECKOUT / "target/bench-wheel"
    shutil.rmtree(folder, ignore_errors=True)
    cache.progress("building the wheel")
    output([sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", str(folder), "."])
    return next(folder.glob("*.whl"))


@functools.cache
def installed() -> Path:
    """The folder to import the package from: `HASHLAKE_PACKAGE`, or else the unpacked wheel."""
    if prebuilt := os.environ.get("HASHLAKE_PACKAGE"):
        if not (Path(prebuilt) / "hashlake/__init__.py").is_file():
            raise BenchError(f"HASHLAKE_PACKAGE is {prebuilt}, which holds no package `hashlake`")
        return Path(prebuilt).resolve()
    folder = CHECKOUT / "target/bench-package"
    shutil.rmtree(folder, ignore_errors=True)
    with zipfile.ZipFile(wheel()) as archive:
        archive.extractall(folder)
    return folder


def apart(work: Callable[..., T], system: System, *arguments: object) -> T:
    """Runs work in a new process, which can import the package if the system is hashlake."""
    if isinstance(system, Hashlake) and str(installed()) not in sys.path:
        sys.path.insert(0, str(installed()))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(work, system, *arguments).result()
        except Exception as error:
            raise BenchError(f"{type(error).__name__}: {error}") from error

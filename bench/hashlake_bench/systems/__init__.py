"""The systems under test. A peer's module is imported only when a run includes it."""

from hashlake_bench.systems.hashlake import Hashlake
from hashlake_bench.systems.peer import Peer
from hashlake_bench.systems.system import (
    Crowd,
    Filter,
    Layout,
    Question,
    System,
    Timing,
    Warm,
    Writes,
)

__all__ = [
    "IN_A_BUCKET",
    "NAMES",
    "NO_KEY",
    "Crowd",
    "Filter",
    "Hashlake",
    "Layout",
    "Peer",
    "Question",
    "System",
    "Timing",
    "Warm",
    "Writes",
    "named",
]

IN_A_BUCKET = ("hashlake", "lancedb", "dreamdb")
NO_KEY = "hashlake-no-key"
"""hashlake without `--cluster-by`, in the suite that otherwise gives it that flag."""
NAMES = (*IN_A_BUCKET, "faiss", NO_KEY)


def named(name: str) -> type[System]:
    """The class of a system that keeps its rows in a bucket."""
    if name == "lancedb":
        from hashlake_bench.systems.lancedb import LanceDb

        return LanceDb
    if name == "dreamdb":
        from hashlake_bench.systems.dreamdb import DreamDb

        return DreamDb
    return {Hashlake.name: Hashlake}[name]

"""The systems under test. A peer's module is imported only when a run includes it."""

from hashlake_bench.systems.hashlake import Hashlake
from hashlake_bench.systems.peer import Peer
from hashlake_bench.systems.system import Layout, Question, System, Timing, Warm

__all__ = [
    "NAMES",
    "Hashlake",
    "Layout",
    "Peer",
    "Question",
    "System",
    "Timing",
    "Warm",
    "named",
]

NAMES = ("hashlake", "lancedb", "dreamdb", "faiss")


def named(name: str) -> type[System]:
    """The class of a system that keeps its rows in a bucket."""
    if name == "lancedb":
        from hashlake_bench.systems.lancedb import LanceDb

        return LanceDb
    if name == "dreamdb":
        from hashlake_bench.systems.dreamdb import DreamDb

        return DreamDb
    return {Hashlake.name: Hashlake}[name]

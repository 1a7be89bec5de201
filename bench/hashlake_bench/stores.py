"""Stores that outlive the test bed: a copy of each one's objects is kept beside its data set.

`receipt.json` holds the ingest's figures and every recall measured since. It is written last, so
its presence shows that the copy is complete.
"""

import json
import shutil
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property

from hashlake_bench import cache, exact, tuning
from hashlake_bench.exact import WANTED_RECALL
from hashlake_bench.results import now
from hashlake_bench.rig import Rig
from hashlake_bench.systems import Layout, Peer, Question, System

# A peer takes tens of milliseconds a query, and tuning asks each query half a dozen times.
PEER_QUERIES = 250


@dataclass(frozen=True)
class Ingest:
    seconds: float
    puts: int
    stored_bytes: int
    ended: str

    @staticmethod
    def measure(rig: Rig, system: System, layout: Layout) -> "Ingest":
        cache.progress(f"ingesting {system.data.name} into {system.name}")
        rig.bucket.clear(system.place.prefix)
        rig.take_traffic()
        seconds = system.ingest(layout)
        stored = sum(rig.bucket.sizes(system.place.prefix).values())
        return Ingest(seconds, rig.take_traffic().puts, stored, now())


@dataclass(frozen=True)
class Quality:
    """Recall@10, and the share of queries that returned fewer hits than they should have."""

    recall: float
    short: float


class Store:
    """One system's store of one set, made now if no copy is kept or the copy is stale."""

    def __init__(self, rig: Rig, system: System, layout: Layout) -> None:
        self.kind, self._system, self._rig = type(system), system, rig
        self._folder = system.data.folder / "stores" / f"{system.name}-{layout.label}"
        self._receipt = self._folder / "receipt.json"
        self._maker = system.fingerprint()
        receipt = json.loads(self._receipt.read_text()) if self._receipt.exists() else {}
        self._qualities: dict[str, dict[str, float]] = {}
        self.is_new = receipt.get("maker") != self._maker
        if self.is_new:
            self.ingest = Ingest.measure(rig, system, layout)
            shutil.rmtree(self._folder, ignore_errors=True)
            rig.bucket.download(system.place.prefix, self._folder / "objects")
            self._save()
        else:
            self.ingest, self._qualities = Ingest(**receipt["ingest"]), receipt["qualities"]

    @cached_property
    def system(self) -> System:
        """The system, once its objects are in the test bed."""
        prefix = self._system.place.prefix
        if not self._rig.bucket.sizes(prefix):
            cache.progress(f"restoring {prefix}")
            self._rig.bucket.upload(self._folder / "objects", prefix)
        return self._system

    @property
    def cells(self) -> int | None:
        """A peer's count of cells. hashlake chooses its own."""
        return self._system.cells if isinstance(self._system, Peer) else None

    def describe(self) -> str:
        return self._system.describe()

    def quality(self, question: Question) -> Quality:
        key = repr(question)
        if key not in self._qualities:
            start = time.perf_counter()
            self._qualities[key] = asdict(self._judge(question))
            self._save()
            recall, seconds = self._qualities[key]["recall"], time.perf_counter() - start
            cache.progress(f"{self.system.name}, {question}: recall {recall:.3f}, {seconds:.0f} s")
        return Quality(**self._qualities[key])

    def tuned(self, question: Question) -> Question:
        """Tunes a peer to the fewest probes that reach the recall. hashlake keeps its defaults."""
        if self.cells is None:
            return question

        def recall(probes: int) -> float:
            return self.quality(replace(question, probes=probes)).recall

        probes = tuning.fewest_probes(recall, WANTED_RECALL, self.cells)
        return replace(question, probes=probes, exact=probes is None)

    def _judge(self, question: Question) -> Quality:
        data = self.system.data
        queries = data.queries[:PEER_QUERIES] if isinstance(self.system, Peer) else data.queries
        hits = self.system.answers(question, len(queries))
        truth = data.truth[: len(queries)]
        if question.where:
            kept = question.where.rows(data)
            truth = kept[exact.nearest(data.base[kept], queries, exact.K)]
            allowed = set(kept.tolist())
            hits = [[row for row in rows if row in allowed] for rows in hits]
        due = min(exact.K, truth.shape[1])
        short = sum(len(set(rows)) < due for rows in hits) / len(hits)
        return Quality(exact.recall(data.base, queries, truth, hits), short)

    def _save(self) -> None:
        receipt = {
            "maker": self._maker,
            "ingest": asdict(self.ingest),
            "qualities": self._qualities,
        }
        with cache.building(self._receipt) as draft:
            draft.write_text(json.dumps(receipt, indent=2))

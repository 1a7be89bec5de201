"""The neural index: its speed beside hnswlib, what it learns, and what its tiers cost."""

import json
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hashlake_bench import exact
from hashlake_bench.binaries import binary, output
from hashlake_bench.datasets.labelled import Labelled
from hashlake_bench.exact import WANTED_RECALL, K, Vectors
from hashlake_bench.results import OURS, RECALL, Section
from hashlake_bench.run import Run

_PEER = "hnswlib"
_BEAMS = (16, 24, 32, 40, 48, 56, 64, 80, 96, 128, 192, 256)
_ROUNDS = 3
_INSERTS, _RATE = "Inserts a second, two threads", "Queries a second, one thread"
_P50, _P99, _OPEN = "p50, ms", "p99, ms", "Open and a first query, ms"
_PRECISION, _GAIN, _SECONDS = "Precision@10 by label", "Gain over plain search", "Training, s"
_SIZE, _SPEED = "Vectors over their raw size", "Vectors encoded a second"
_HOT = f"{RECALL} of the 100 most asked"

_VARIANTS = {
    OURS: "",
    "no node embeddings or edge weights": "node_learning_rate = 0",
    "no coarse level": "gnn_layers = 1",
    "no message passing": "gnn_layers = 0",
}


class _Index:
    """A graph of some vectors, in a folder."""

    def __init__(self, folder: Path, base: Vectors) -> None:
        self.folder, self.file = folder, folder / "graph"
        np.save(rows := folder / "base.npy", base)
        output([str(binary("hashlake")), "ingest", str(folder / "store"), str(rows)])
        rows.unlink()

    def drive(self, *step: object) -> Any:
        place = self.folder / "store", self.file
        command = [str(it) for it in (binary("hashlake-bench"), "neural", *place, *step)]
        return json.loads(output(command).stdout)

    def query(self, queries: Vectors, *how: object) -> Any:
        np.save(path := self.folder / "queries.npy", queries)
        return self.drive("query", path, *how)


@contextmanager
def _index(base: Vectors) -> Iterator[_Index]:
    with tempfile.TemporaryDirectory() as folder:
        yield _Index(Path(folder), base)


def speed(run: Run) -> Iterator[Section]:
    """Both build with M = 16 and ef = 100, and search with the least ef that reaches 0.95."""
    if OURS not in run.chosen or not run.data.is_from("sift"):
        return
    section, data = run.section("Vector mode"), run.data
    with section.measuring(OURS), _index(data.base) as index:
        rate = len(data.base) / index.drive("build")["seconds"]
        section.record(OURS, {_INSERTS: rate})
        default = data.recall(index.query(data.queries, "vector")["ids"])
        section.record(OURS, {f"{RECALL} with no settings": default})
        peer, rate = _hnswlib(data.base)
        section.record(_PEER, {_INSERTS: rate})
        ask: dict[str, Callable[[int], Any]] = {
            OURS: lambda beam: index.query(data.queries, "vector", beam),
            _PEER: lambda beam: _ask_hnswlib(peer, data.queries, beam),
        }
        for name, answer in ask.items():
            enough = (it for it in _BEAMS if data.recall(answer(it)["ids"]) >= WANTED_RECALL)
            beam = next(enough, _BEAMS[-1])
            best = min((answer(beam) for _ in range(_ROUNDS)), key=lambda it: sum(it["seconds"]))
            rate = len(data.queries) / best.get("batch", sum(best["seconds"]))
            figures = {"Beam": beam, RECALL: data.recall(best["ids"]), _RATE: rate}
            section.record(name, figures | _latencies(best))
    section.notes.append("hnswlib's rate is that of one call for all the queries.")
    section.expect(RECALL, section.figure(RECALL), "at least", WANTED_RECALL)
    for label, bound in (_P50, 1), (_P99, 10), (_OPEN, 100):
        section.expect(label, section.figure(label), "under", bound)
    for label in _INSERTS, _RATE:
        section.expect(f"{label}, over hnswlib", section.over(label, _PEER), "at least", 1)
    yield section


def _hnswlib(base: Vectors) -> tuple[Any, float]:
    import hnswlib

    index, rows = hnswlib.Index("cosine", base.shape[1]), np.array(base)
    start = time.perf_counter()
    index.init_index(len(base), M=16, ef_construction=100)
    index.add_items(rows, num_threads=2)
    return index, len(base) / (time.perf_counter() - start)


def _ask_hnswlib(index: Any, queries: Vectors, beam: int) -> dict[str, Any]:
    index.set_ef(beam)
    start = time.perf_counter()
    ids = index.knn_query(queries, K, num_threads=1)[0].tolist()
    report = {"ids": ids, "batch": time.perf_counter() - start, "seconds": []}
    for query in queries:
        start = time.perf_counter()
        index.knn_query(query, K, num_threads=1)
        report["seconds"].append(time.perf_counter() - start)
    return report


def _latencies(report: Any) -> dict[str, float]:
    p50, p99 = np.percentile(report["seconds"], [50, 99]) * 1e3
    return {_P50: p50, _P99: p99} | ({_OPEN: report["open"] * 1e3} if "open" in report else {})


def learning(run: Run) -> Iterator[Section]:
    yield from _learn(run, "Learning", [OURS])


def parts(run: Run) -> Iterator[Section]:
    if run.data.is_from("wordnet"):
        yield from _learn(run, "Learning without a part", [*list(_VARIANTS)[1:], "no feedback"])


def _learn(run: Run, topic: str, variants: list[str]) -> Iterator[Section]:
    if OURS not in run.chosen or not run.data.is_from("wordnet", "fashion"):
        return
    data = Labelled.of(run.data)
    section = Section(f"{topic} on {run.data.name}: {len(data.base):,} rows")
    with _index(data.base) as index:
        data.write_feedback(feedback := index.folder / "feedback.jsonl")
        for name in variants:
            with section.measuring(name):
                index.drive("build", f"[neural]\n{_VARIANTS.get(name, '')}")
                plain = data.precision(index.query(data.tests, "vector")["ids"])
                trained = index.drive("train", *([feedback] if name in _VARIANTS else []))
                report = index.query(data.tests, "neural")
                found = data.precision(report["ids"])
                figures = {_PRECISION: found, _GAIN: found - plain, _SECONDS: trained["seconds"]}
                section.record(name, figures | {"Epochs": trained["epochs"]} | _latencies(report))
                section.record("plain search", {_PRECISION: plain})
    if OURS in variants:
        section.expect("A neural query's p99, ms", section.figure(_P99), "under", 5)
        section.expect(_SECONDS, section.figure(_SECONDS), "under", 600)
        if run.data.is_from("wordnet"):
            section.expect(_GAIN, section.figure(_GAIN), "at least", 0.13)
    yield section


def tiers(run: Run) -> Iterator[Section]:
    """Measures recall at ef = 200, so that the tier limits it and the search does not."""
    if OURS not in run.chosen or not run.data.is_from("wordnet"):
        return
    section, data = run.section("Tiers"), run.data
    with section.measuring(OURS), _index(data.base) as index:
        index.drive("build")
        shutil.copy(index.file, built := index.folder / "built")
        for tier in "hot", "warm", "cool", "cold", "archive", "by use":
            shutil.copy(built, index.file)
            if tier == "by use":
                # Zipf's law: the n-th query is asked 1/n as often as the first.
                odds = 1 / np.arange(1, len(data.queries) + 1)
                asked = np.random.default_rng(0).choice(len(odds), 5000, p=odds / odds.sum())
                index.query(data.queries[asked], "vector", 200, "--record")
            done = index.drive("retier", *([] if tier == "by use" else [tier]))
            report = index.query(data.queries, "vector", 200)
            hot = exact.recall(data.base, data.queries[:100], data.truth[:100], report["ids"][:100])
            figures = {
                _SIZE: done["info"]["vector_bytes"] / data.base.nbytes,
                RECALL: data.recall(report["ids"]),
                _HOT: hot,
                _SPEED: done["encoded"] / done["seconds"],
                _P50: _latencies(report)[_P50],
            }
            section.record(tier, figures)
    section.expect(f"{_SIZE}, by use", section.figure(_SIZE, "by use"), "at most", 0.3)
    section.expect(f"{_HOT}, by use", section.figure(_HOT, "by use"), "at least", 0.97)
    yield section

"""Hyperdimensional memory: how well its encoders keep neighbours, and how fast it scans."""

import json
import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hashlake_bench.binaries import binary, output
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import K
from hashlake_bench.results import OURS, RECALL, Section
from hashlake_bench.run import Run

Keys = NDArray[np.uint8]

_DIMENSION = 10_000
_ITEMS = 100_000
_CUES = 200
_ROUNDS = 3
_BATCH = "Recalls a second in a batch, one thread"
_SINGLE = "Recalls a second, one at a time"


def encoders(run: Run) -> Iterator[Section]:
    section = run.section("HDC encoders")
    files = [run.data.folder / "base.npy", run.data.folder / "queries.npy"]
    for encoder in ("projection", "level") if OURS in run.chosen else ():
        with section.measuring(encoder):
            hits = _drive("encode", *files, f"--encoder={encoder}")["ids"]
            section.record(encoder, {RECALL: run.data.recall(hits)})
    if run.data.is_from("wordnet"):
        found = section.figure(RECALL, "projection")
        section.expect(f"{RECALL} of the default encoder", found, "at least", 0.88)
    yield section


def scan(run: Run) -> Iterator[Section]:
    """Alternates between the systems, so that drift in the machine's speed affects both."""
    section = Section(f"HDC recall among {_ITEMS:,} random keys of {_DIMENSION:,} bits")
    shape = (_ITEMS + _CUES, _DIMENSION // 8)
    keys, cues = np.split(np.random.default_rng(0).integers(0, 256, shape, np.uint8), [_ITEMS])
    rounds: dict[str, list[Any]] = {name: [] for name in run.among(OURS, "faiss")}
    for name in list(rounds) * _ROUNDS:
        with section.measuring(name):
            rounds[name].append((_ours if name == OURS else _faiss)(keys, cues))
    for name, lines in rounds.items():
        for label, field in (_BATCH, "batch_qps"), (_SINGLE, "single_qps"):
            section.record(name, {label: max((line[field] for line in lines), default=math.nan)})
    with section.measuring("both"):
        if len({json.dumps(line["distances"]) for lines in rounds.values() for line in lines}) > 1:
            raise BenchError("the distances of the nearest keys differ")
    section.expect("A batch, over IndexBinaryFlat", section.over(_BATCH, "faiss"), "at least", 1)
    section.expect("Singly, over IndexBinaryFlat", section.over(_SINGLE, "faiss"), "at least", 1)
    section.notes.append("hashlake also returns each match's item and gathers its access.")
    yield section


def _ours(keys: Keys, cues: Keys) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        keys.tofile(key_file := Path(scratch) / "keys")
        cues.tofile(cue_file := Path(scratch) / "cues")
        return _drive("scan", key_file, cue_file, f"--dimension={_DIMENSION}")


def _faiss(keys: Keys, cues: Keys) -> Any:
    import faiss
    from threadpoolctl import threadpool_limits

    index = faiss.IndexBinaryFlat(_DIMENSION)
    index.add(keys)
    line: dict[str, Any] = {"distances": []}
    half = len(cues) // 2
    with threadpool_limits(1):
        for field, calls in ("batch_qps", [cues[:half]]), ("single_qps", list(cues[half:, None])):
            start = time.perf_counter()
            found = [index.search(call, K)[0] for call in calls]
            line[field] = half / (time.perf_counter() - start)
            line["distances"] += np.vstack(found).tolist()
    return line


def _drive(*arguments: str | Path) -> Any:
    return json.loads(output([str(binary("hashlake-bench")), "hdc", *map(str, arguments)]).stdout)

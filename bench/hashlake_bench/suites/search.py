"""The cost of an ingest, and of a cold query."""

from collections.abc import Iterator

import numpy as np

from hashlake_bench import cold, floor
from hashlake_bench.exact import WANTED_RECALL
from hashlake_bench.results import OURS, RECALL, Point, Section, ratio
from hashlake_bench.run import Run
from hashlake_bench.stores import PEER_QUERIES, Ingest, Store
from hashlake_bench.suites import warm
from hashlake_bench.systems import IN_A_BUCKET, Layout, Question

_SECONDS = "Ingest and index, s"
_SIZE = "Stored bytes over raw vectors"
_COLD_QUERIES = 21
_CURVE_QUERIES = 5
_CURVE_PROBES = (8, 16, 32, 64)
_STALLED_QUERIES = 300


def ingest(run: Run) -> Iterator[Section]:
    section = run.section("Ingest")
    for name in run.among(*IN_A_BUCKET):
        with section.measuring(name):
            store = run.store(name)
            done = store.ingest
            if store.kind.slow_to_ingest and not (store.is_new or run.fresh):
                section.notes.append(f"{name}'s figures are from its ingest of {done.ended}.")
            elif not store.is_new:
                # Ingest under a scratch prefix, so that the cached store remains the one that was
                # tuned.
                done = Ingest.measure(run.rig, run.scratch(name), Layout())
            section.record(
                name,
                {
                    "Version": store.describe(),
                    _SECONDS: done.seconds,
                    "PUTs": done.puts,
                    _SIZE: done.stored_bytes / run.data.base.nbytes,
                },
            )
    over_lancedb = section.over(_SECONDS, "lancedb")
    if run.data.is_from("sift"):
        section.expect("Stored bytes over raw vectors", section.figure(_SIZE), "at most", 1.25)
        section.expect("Time over LanceDB's", over_lancedb, "at most", 1)
    if run.data.is_from("sift", "wordnet"):
        section.expect("Time over LanceDB's, the harder bound", over_lancedb, "at most", 0.5)
    yield section


def tune(run: Run) -> Iterator[Section]:
    """Does the slow, untimed ingest and tuning in advance, and caches it for the other parts."""
    section = run.section("Recall")
    for name in run.among(*IN_A_BUCKET):
        with section.measuring(name):
            store = run.store(name)
            question = store.tuned(Question())
            section.record(name, {"Setting": str(question), RECALL: store.quality(question).recall})
            for probes in _curve_probes(store):
                recall = store.quality(Question(probes)).recall
                section.record(name, {f"{RECALL}, {probes} probes": recall})
    warm.tune_faiss(run, section)
    section.expect(f"{RECALL} with no flags", section.figure(RECALL), "at least", WANTED_RECALL)
    if run.data.is_from("sift") and OURS in run.chosen:
        with section.measuring(OURS):
            recall = run.store(OURS, Layout(cells=1024)).quality(Question(probes=32)).recall
            section.expect(f"{RECALL} with 1,024 cells and 32 probes", recall, "at least", 0.97)
    section.notes.append(f"LanceDB and DreamDB answer the first {PEER_QUERIES} queries only.")
    yield section


def cold_query(run: Run) -> Iterator[Section]:
    section = run.section("Cold query")
    worst: dict[str, float] = {}
    for name in run.among(*IN_A_BUCKET):
        with section.measuring(name):
            store = run.store(name)
            question = store.tuned(Question())
            section.record(name, {"Setting": str(question), RECALL: store.quality(question).recall})
            runs = cold.measure(run.rig, store.system, [question] * _COLD_QUERIES)
            section.record(name, runs.figures())
            if name == OURS:
                worst = runs.worst()
    least = floor.four_trips(run.rig)
    section.notes.append(
        f"Medians of {_COLD_QUERIES} queries. The rig's floor for four trips is {least:.0f} ms."
    )

    ours = section.figure(cold.MILLISECONDS)
    if run.data.is_from("sift"):
        cold.expect_within(section, worst, round_trips=4, requests=40, megabytes=4)
        peers = [section.figure(cold.MILLISECONDS, name) for name in ("lancedb", "dreamdb")]
        timed = [each for each in peers if each is not None]
        over_faster = ratio(ours, min(timed)) if timed == peers else None
        section.expect("Time over the faster of LanceDB and DreamDB", over_faster, "at most", 0.6)
    if run.data.is_from("sift", "wordnet"):
        section.expect("Time over the rig's floor", ratio(ours, least), "at most", 1.2)
        section.expect("Requests, the harder bound", section.figure(cold.REQUESTS), "at most", 20)
    yield section


def stalls(run: Run) -> Iterator[Section]:
    """Measures only hashlake: a p99 needs hundreds of runs, and a peer takes seconds to start."""
    if OURS not in run.chosen:
        return
    section = run.section("Cold query with 1% of requests stalled for a second")
    with section.measuring(OURS):
        system = run.store(OURS).system
        count = min(_STALLED_QUERIES, len(run.data.queries))
        with run.rig.stalling(share=0.01, seconds=1):
            runs = cold.measure(run.rig, system, [Question()] * count)
        samples = runs.samples()
        ranked = np.percentile(samples[cold.MILLISECONDS], [50, 99, 100], method="inverted_cdf")
        p50, p99, p100 = ranked.tolist()
        section.record(
            OURS,
            {
                "Queries": count,
                "Requests in all": sum(samples[cold.REQUESTS]),
                "Requests stalled": sum(each.faults for each in runs.traffic),
                "p50, ms": p50,
                "p99, ms": p99,
                "Slowest, ms": p100,
            },
        )
    tail = ratio(section.figure("p99, ms"), section.figure("p50, ms"))
    section.expect("p99 over p50", tail, "under", 2)
    yield section


def curve(run: Run) -> Iterator[Section]:
    section = run.section("Recall against cost")
    for name in run.among(*IN_A_BUCKET):
        with section.measuring(name):
            store = run.store(name)
            questions = [Question(probes) for probes in _curve_probes(store)]
            if name == OURS:
                questions.append(Question())
            for question in questions:
                point = _point(run, store, question)
                section.curves.setdefault(name, []).append(point)
                section.record(name, {str(question): str(point)})
    section.notes.append(f"Recall@10, then the medians of {_CURVE_QUERIES} cold queries.")
    yield section


def _curve_probes(store: Store) -> list[int]:
    return [n for n in _CURVE_PROBES if store.cells is None or n <= store.cells]


def _point(run: Run, store: Store, question: Question) -> Point:
    runs = cold.measure(run.rig, store.system, [question] * _CURVE_QUERIES)
    costs = map(runs.median, (cold.MILLISECONDS, cold.REQUESTS, cold.MEGABYTES))
    return Point(question.probes, store.quality(question).recall, *costs)

"""Benchmarks with no network wait: queries after a prefetch, and the command's start-up."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from hashlake_bench.exact import WANTED_RECALL
from hashlake_bench.results import OURS, RECALL, Section, ratio
from hashlake_bench.run import Run
from hashlake_bench.systems import Hashlake, Peer, Question, Warm

if TYPE_CHECKING:
    from hashlake_bench.systems.faiss import Faiss

_FLAT, _FAST_SCAN = "faiss flat", "faiss fast scan"
_BATCH = "Queries a second in a batch, one thread"
_BATCH_ON_TWO = "Queries a second in a batch, two threads"
_SINGLE = "Queries a second, one at a time"
_REQUESTS = "Requests after the prefetch"
_PROCESSES = 3


def warm_query(run: Run) -> Iterator[Section]:
    section = run.section("Warm query")
    for name in run.among(OURS, "lancedb", "dreamdb"):
        with section.measuring(name):
            store = run.store(name)
            question = store.tuned(Question())
            section.record(name, {"Setting": str(question)})
            if isinstance(store.system, Hashlake):
                section.record(name, _ours(run, store.system))
            elif isinstance(store.system, Peer):
                rates = store.system.warm(question)
                recall = store.quality(question).recall
                figures = {RECALL: recall, _BATCH_ON_TWO: rates.batch, _SINGLE: rates.single}
                section.record(name, figures)
    for name, index in _faiss_indexes(run):
        with section.measuring(name):
            setting = index.tuned(section.figure(RECALL) or WANTED_RECALL)
            section.record(
                name,
                {
                    "Setting": f"{index.describe()}, {setting}",
                    RECALL: index.recall(setting),
                    **_rates([index.warm(setting, 1)], [index.warm(setting, 2)]),
                },
            )
    section.notes.append("LanceDB and DreamDB cannot be held to a thread count and use every core.")
    _expect(run, section)
    yield section


def tune_faiss(run: Run, section: Section) -> None:
    """Builds FAISS's indexes and tunes them to hashlake's recall in `section`."""
    for name, index in _faiss_indexes(run):
        with section.measuring(name):
            setting = index.tuned(section.figure(RECALL) or WANTED_RECALL)
            section.record(name, {"Setting": str(setting), RECALL: index.recall(setting)})


def start_up(run: Run) -> Iterator[Section]:
    if OURS not in run.chosen:
        return
    section, label = Section("Start-up"), "`hashlake --version`, ms"
    with section.measuring(OURS):
        section.record(OURS, {label: Hashlake.start_up()})
    section.expect("Start-up of the command, ms", section.figure(label), "under", 10)
    yield section


def _faiss_indexes(run: Run) -> "Iterator[tuple[str, Faiss]]":
    if "faiss" in run.chosen:
        from hashlake_bench.systems.faiss import Faiss

        yield _FLAT, Faiss(run.data, fast_scan=False)
        yield _FAST_SCAN, Faiss(run.data, fast_scan=True)


def _ours(run: Run, system: Hashlake) -> dict[str, float]:
    one, two = ([system.warm(threads) for _ in range(_PROCESSES)] for threads in (1, 2))
    return {
        RECALL: min(run.data.recall(each.hits) for each in one + two),
        **_rates(one, two),
        _REQUESTS: max(each.requests for each in one + two),
    }


def _rates(one_thread: Sequence[Warm], two_threads: Sequence[Warm]) -> dict[str, float]:
    return {
        _BATCH: max(each.batch for each in one_thread),
        _BATCH_ON_TWO: max(each.batch for each in two_threads),
        _SINGLE: max(each.single for each in one_thread),
    }


def _expect(run: Run, section: Section) -> None:
    expect, over = section.expect, section.over
    expect(RECALL, section.figure(RECALL), "at least", WANTED_RECALL)
    expect(_REQUESTS, section.figure(_REQUESTS), "at most", 0)
    if run.data.is_from("sift"):
        expect("A batch on one thread, over FAISS flat", over(_BATCH, _FLAT), "at least", 3)
        expect("One at a time, over FAISS flat", over(_SINGLE, _FLAT), "at least", 3)
    if run.data.is_from("sift", "wordnet"):
        scaling = ratio(section.figure(_BATCH_ON_TWO), section.figure(_BATCH))
        expect("A batch on one thread, over fast scan", over(_BATCH, _FAST_SCAN), "at least", 1)
        expect("A batch on two threads, over one thread", scaling, "at least", 1.8)
        expect("One at a time, over LanceDB", over(_SINGLE, "lancedb"), "at least", 100)

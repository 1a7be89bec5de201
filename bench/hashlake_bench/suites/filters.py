"""Filtered, keyword and hybrid queries on `wordnet`, compared with LanceDB."""

import re
from collections.abc import Iterator

from hashlake_bench import cold
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import WANTED_RECALL
from hashlake_bench.results import OURS, RECALL, Section
from hashlake_bench.run import Run
from hashlake_bench.stores import Store
from hashlake_bench.systems import Filter, Layout, Peer, Question

FILTERS = (
    Filter("pos", ("noun",)),
    Filter("category", ("noun.animal", "noun.plant")),
    Filter("pos", ("adverb",)),
    Filter("category", ("noun.motive",)),
)
_SYSTEMS = OURS, "lancedb"
_LAYOUT = Layout(filtered=("pos", "category"), keywords="text")
_SHORT = "Share of queries with too few hits"
# hashlake needs more queries: the limits apply to its worst, and only LanceDB's median is used.
_COLD_QUERIES = {OURS: 21, "lancedb": 5}
_WORDS = 3
# Below this share of the rows, a peer may be quicker if it ignores its vector index.
_WORTH_SCANNING = 0.2


def tune(run: Run) -> list[Section]:
    """Does the slow, untimed ingest and tuning in advance, and caches it for the other parts."""
    _check_columns(run)
    for name in run.among(*_SYSTEMS):
        store = run.store(name, _LAYOUT)
        store.tuned(Question())
        for each in FILTERS:
            for question in _candidates(run, store, each):
                store.quality(question)
    return []


def where(run: Run) -> Iterator[Section]:
    _check_columns(run)
    for each in FILTERS:
        section = run.section(f"Filter `{each}`")
        section.notes.append(f"The filter keeps {100 * _share(run, each):.2g}% of the rows.")
        worst: dict[str, float] = {}
        for name in run.among(*_SYSTEMS):
            with section.measuring(name):
                store = run.store(name, _LAYOUT)
                tried = {
                    question: cold.measure(run.rig, store.system, [question] * _COLD_QUERIES[name])
                    for question in _candidates(run, store, each)
                }
                best, runs = min(tried.items(), key=lambda pair: pair[1].median(cold.MILLISECONDS))
                quality = store.quality(best)
                section.record(name, {"Setting": best.effort, RECALL: quality.recall})
                section.record(name, {_SHORT: quality.short, **runs.figures()})
                if name == OURS:
                    worst = runs.worst()
        section.expect(_SHORT, section.figure(_SHORT), "at most", 0)
        section.expect(RECALL, section.figure(RECALL), "at least", WANTED_RECALL)
        _expect_within_limits(section, worst)
        yield section


def keywords(run: Run) -> Iterator[Section]:
    _check_columns(run)
    for topic, by_vector in ("Keyword query", False), ("Hybrid query", True):
        section = run.section(topic)
        worst: dict[str, float] = {}
        for name in run.among(*_SYSTEMS):
            with section.measuring(name):
                store = run.store(name, _LAYOUT)
                probes = store.tuned(Question()).probes if by_vector else None
                phrases = _phrases(run, _COLD_QUERIES[name])
                questions = [
                    Question(probes, keywords=each, by_vector=by_vector) for each in phrases
                ]
                runs = cold.measure(run.rig, store.system, questions)
                section.record(name, runs.figures())
                if name == OURS:
                    worst = runs.worst()
        _expect_within_limits(section, worst)
        yield section


def _check_columns(run: Run) -> None:
    if not run.data.is_from("wordnet") or "pos" not in run.data.column_names:
        raise BenchError(f"the filters suite needs the columns of wordnet, not {run.data.name}")
    if not all(_share(run, each) for each in FILTERS):
        raise BenchError("with so few rows a filter matches none: raise --rows")


def _share(run: Run, kept: Filter) -> float:
    return len(kept.rows(run.data)) / len(run.data.base)


def _candidates(run: Run, store: Store, kept: Filter) -> list[Question]:
    questions = [store.tuned(Question(where=kept))]
    if issubclass(store.kind, Peer) and _share(run, kept) < _WORTH_SCANNING:
        questions.append(Question(exact=True, where=kept))
    return list(dict.fromkeys(questions))


def _phrases(run: Run, count: int) -> list[str]:
    """For each query, the first few words of four or more letters in its nearest row's text."""
    texts = run.data.columns()["text"].take(run.data.truth[:count, 0]).to_pylist()
    return [" ".join(re.findall(r"[a-z]{4,}", text.lower())[:_WORDS]) or text for text in texts]


def _expect_within_limits(section: Section, worst: dict[str, float]) -> None:
    cold.expect_within(section, worst, round_trips=5, requests=100, megabytes=10)

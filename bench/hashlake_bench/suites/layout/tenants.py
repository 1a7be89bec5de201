"""Queries of one tenant among thousands, in a track clustered by tenant, beside LanceDB."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from hashlake_bench import cold
from hashlake_bench.datasets import tenants
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import WANTED_RECALL
from hashlake_bench.results import OURS, RECALL, Section
from hashlake_bench.run import Run
from hashlake_bench.stores import Ingest, Store
from hashlake_bench.systems import NO_KEY, Filter, Hashlake, Layout, Peer, Question

_SYSTEMS = OURS, "lancedb", NO_KEY
_SHORT = "Share of queries with too few hits"
# hashlake needs more queries: the limits apply to its worst, and only the others' medians are used.
_COLD_QUERIES = {OURS: 21, "lancedb": 5, NO_KEY: 9}
_WARM_PROCESSES = 3
# Below this share of the rows, a peer that scans the tenant's adjacent rows reads less than its
# vector index would, so the slow tuning of its probes is skipped.
_WORTH_PROBING = 0.02


@dataclass(frozen=True)
class _Class:
    """Tenants of like size, by rank from the largest, and the limits on a cold query of one."""

    topic: str
    ranks: tuple[int, ...]
    round_trips: int
    requests: int
    megabytes: int

    def filters(self) -> list[Filter | None]:
        own = [Filter(tenants.COLUMN, (tenants.NAMES[rank - 1],)) for rank in self.ranks]
        return [*own] or [None]

    def sizes(self, run: Run) -> list[int]:
        every = tenants.sizes(len(run.data.base))
        return [int(every[rank - 1]) for rank in self.ranks]


# Of a million rows, rank 123 is the largest tenant with up to 1,000, and rank 12 has about 10,000.
_CLASSES = (
    _Class("Small tenants", (123, 400, 1_000, 2_000), round_trips=4, requests=8, megabytes=2),
    _Class("A medium tenant", (12,), round_trips=5, requests=24, megabytes=4),
    _Class("The largest tenant", (1,), round_trips=5, requests=32, megabytes=10),
    _Class("All tenants", (), round_trips=4, requests=32, megabytes=6),
)


def tune(run: Run) -> list[Section]:
    """Does the slow, untimed ingest and tuning in advance, and caches it for `tenants`."""
    run = _with_tenants(run)
    for name in run.among(*_SYSTEMS):
        store = _store(run, name)
        for each in _CLASSES:
            for questions in _candidates(run, store, each):
                _quality(store, questions)
    return []


def measure(run: Run) -> Iterator[Section]:
    run = _with_tenants(run)
    section, stores = _ingest(run)
    yield section
    for each in _CLASSES:
        yield _cold(run, stores, each)
    yield _warm(run, stores)


def _with_tenants(run: Run) -> Run:
    if not tenants.sizes(len(run.data.base)).all():
        raise BenchError("with so few rows a tenant has none: raise --rows to 20000")
    return replace(run, data=tenants.of(run.data))


def _layout(name: str) -> Layout:
    return Layout() if name == NO_KEY else Layout(cluster_by=tenants.COLUMN)


def _store(run: Run, name: str) -> Store:
    return run.store(OURS if name == NO_KEY else name, _layout(name))


def _ingest(run: Run) -> tuple[Section, dict[str, Store]]:
    """The ingests' figures, and the store of each system that did not fail."""
    section, stores = run.section("Ingest by tenant"), {}
    for name in run.among(*_SYSTEMS):
        with section.measuring(name):
            store = stores[name] = _store(run, name)
            done = store.ingest
            if not store.is_new and run.fresh:
                done = Ingest.measure(run.rig, run.scratch(store.kind.name), _layout(name))
            elif not store.is_new:
                section.notes.append(f"{name}'s figures are from its ingest of {done.ended}.")
            figures = {
                "Ingest and index, s": done.seconds,
                "PUTs": done.puts,
                "Stored bytes over raw vectors": done.stored_bytes / run.data.base.nbytes,
            }
            section.record(name, figures)
    return section, stores


def _cold(run: Run, stores: dict[str, Store], kind: _Class) -> Section:
    section = run.section(kind.topic)
    if sizes := kind.sizes(run):
        section.notes.append(f"Rows in the tenant: {'; '.join(f'{size:,}' for size in sizes)}.")
    worst: dict[str, float] = {}
    for name, store in stores.items():
        with section.measuring(name):
            tried = []
            for questions in _candidates(run, store, kind):
                turns = [questions[n % len(questions)] for n in range(_COLD_QUERIES[name])]
                tried.append((questions, cold.measure(run.rig, store.system, turns)))
            best, runs = min(tried, key=lambda pair: pair[1].median(cold.MILLISECONDS))
            section.record(name, {"Setting": best[0].effort, **_quality(store, best)})
            section.record(name, runs.figures())
            if name == OURS:
                worst = runs.worst()
    section.expect(_SHORT, section.figure(_SHORT), "at most", 0)
    section.expect(RECALL, section.figure(RECALL), "at least", WANTED_RECALL)
    cold.expect_within(
        section,
        worst,
        round_trips=kind.round_trips,
        requests=kind.requests,
        megabytes=kind.megabytes,
    )
    return section


def _candidates(run: Run, store: Store, kind: _Class) -> list[list[Question]]:
    """The settings worth timing, each as a question for every tenant of the class."""
    plain = [Question(where=each) for each in kind.filters()]
    if not issubclass(store.kind, Peer):
        return [plain]
    candidates = [[replace(each, exact=True) for each in plain]] if kind.ranks else []
    if all(size >= _WORTH_PROBING * len(run.data.base) for size in kind.sizes(run)):
        candidates.append([store.tuned(each) for each in plain])
    return candidates


def _quality(store: Store, questions: list[Question]) -> dict[str, float]:
    """The figures of the worst tenant. A peer's exact scan is slow to judge, so it has none."""
    if questions[0].exact:
        return {}
    each = [store.quality(question) for question in questions]
    return {RECALL: min(one.recall for one in each), _SHORT: max(one.short for one in each)}


def _warm(run: Run, stores: dict[str, Store]) -> Section:
    section = run.section("Warm query of all tenants")
    for name, store in stores.items():
        with section.measuring(name):
            system = store.system
            if isinstance(system, Hashlake):
                rate = max(system.warm(1).single for _ in range(_WARM_PROCESSES))
            else:
                assert isinstance(system, Peer)
                rate = system.warm(store.tuned(Question())).single
            section.record(name, {"Queries a second, one at a time": rate})
    return section

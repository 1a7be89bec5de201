"""The suites. To add one, write its parts in a module here and list them in `SUITES`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from hashlake_bench.datasets import BUILT_IN
from hashlake_bench.results import Section
from hashlake_bench.run import Run
from hashlake_bench.suites import (
    cartridges,
    filters,
    hdc,
    history,
    indexes,
    neural,
    scale,
    scan,
    search,
    warm,
    writers,
)
from hashlake_bench.suites.layout import refresh, tenants, timeline, tracks

Part = Callable[[Run], Iterable[Section]]
"""A part of a suite. It can run alone, and itself measures every timing that it compares."""


@dataclass(frozen=True)
class Suite:
    sets: tuple[str, ...]
    parts: dict[str, Part]


SUITES = {
    "search": Suite(
        BUILT_IN,
        {
            "ingest": search.ingest,
            "tune": search.tune,
            "cold": search.cold_query,
            "stalls": search.stalls,
            "curve": search.curve,
            "warm": warm.warm_query,
            "start-up": warm.start_up,
        },
    ),
    "filters": Suite(
        ("wordnet",),
        {"tune": filters.tune, "where": filters.where, "keywords": filters.keywords},
    ),
    "layout": Suite(
        ("sift",),
        {
            "tune": tenants.tune,
            "tenants": tenants.measure,
            "timeline": timeline.measure,
            "tracks": tracks.measure,
            "refresh": refresh.measure,
        },
    ),
    "scale": Suite(("sift",), {"scale": scale.scale}),
    "hdc": Suite(("wordnet",), {"encoders": hdc.encoders, "scan": hdc.scan}),
    "cartridges": Suite(
        ("wordnet",), {"wordnet": cartridges.wordnet, "million": cartridges.million}
    ),
    "neural": Suite(
        BUILT_IN,
        {
            "speed": neural.speed,
            "learning": neural.learning,
            "parts": neural.parts,
            "tiers": neural.tiers,
        },
    ),
    "indexes": Suite(("sift",), {"levers": indexes.levers}),
    "scan": Suite(("sift",), {"columns": scan.columns, "package": scan.package}),
    "history": Suite(("sift",), {"history": history.history}),
    "writers": Suite(
        ("sift",),
        {"short-lived": writers.short_lived, "long-lived": writers.long_lived},
    ),
}

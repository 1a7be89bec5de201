"""Cartridges beside SQLite with FTS5 and recursive queries, each in a local folder."""

import json
import sqlite3
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from hashlake_bench.binaries import binary, output
from hashlake_bench.datasets import graphs
from hashlake_bench.datasets.graphs import Graph
from hashlake_bench.results import OURS, Section
from hashlake_bench.run import Run

_PEER = "sqlite"
_HOPS = 3
_RATE = "Entities loaded a second"
_TIMES = {
    "lookup_ms": ("Lookup", 1),
    "search_ms": ("Boolean topic query", 10),
    "walk_ms": ("Three hops", 100),
    "semantic_ms": ("Semantic query", 50),
}

_SCHEMA = """
create table entity(n integer primary key, id text unique, type text, attributes text, text text);
create virtual table topic using fts5(text, content=entity, content_rowid=n);
create table edge(source integer, type text, target integer, weight real,
    primary key(source, type, target)) without rowid;
pragma cache_size = -2000000;
"""
_LINK = """insert into edge select a.n, :type, b.n, :weight from entity a, entity b
where a.id = :source and b.id = :target"""
_LOOKUP = "select * from entity where id = ?"
_MATCHES = "select id from topic join entity on n = topic.rowid where topic match ?"
_BEST = "select rowid, rank from topic where topic match ? order by rank"
_SEARCH = f"select id, rank from ({_BEST} limit 10) best join entity on n = best.rowid"
_WALK = f"""with recursive walk(n, depth) as (
    select n, 0 from entity where id = ?
    union select target, depth + 1 from walk join edge on source = n where depth < {_HOPS})
select id, min(depth) from walk join entity using (n) group by n having min(depth) > 0"""
_SEMANTIC = f"""select id, score from (
    select source, sum(-rank * weight) score from ({_BEST} limit 1000) best
    join edge on target = best.rowid group by source order by score desc limit 10)
join entity on n = source"""


def wordnet(run: Run) -> Iterator[Section]:
    if OURS in run.chosen:
        graph = graphs.wordnet()
        yield measure("WordNet", graph, _modelled(graph))


def million(run: Run) -> Iterator[Section]:
    if OURS in run.chosen:
        yield measure("a synthetic graph", graphs.synthetic(1_000_000))


def measure(name: str, graph: Graph, model: dict[str, Any] | None = None) -> Section:
    about = graph.questions()
    section = Section(
        f"Cartridges on {name}: {about['entities']:,} entities, {about['edges']:,} edges"
    )
    with tempfile.TemporaryDirectory() as scratch:
        files = [
            str(graph.folder / it) for it in ("entities.jsonl", "edges.jsonl", "questions.json")
        ]
        command = [str(binary("hashlake-bench")), "cartridge", f"{scratch}/store", *files]
        ours, theirs = json.loads(output(command).stdout), _sqlite(Path(scratch) / "db", graph)
    for system, report in (OURS, ours), (_PEER, theirs):
        section.record(system, _figures(report, about))

    section.expect(_RATE, section.figure(_RATE), "at least", 50_000)
    section.expect(f"{_RATE}, over SQLite's", section.over(_RATE, _PEER), "at least", 1)
    for label, bound in _TIMES.values():
        section.expect(f"{label}, ms", section.figure(f"{label}, median ms"), "under", bound)
        section.expect(
            f"{label}, over SQLite's", section.over(f"{label}, median ms", _PEER), "under", 1
        )
    beyond = (ours["entity_bytes"] - about["value_bytes"]) / about["entities"]
    section.expect("Bytes an entity beyond its own values", beyond, "at most", 100)
    section.expect("Bytes an edge", section.figure("Bytes an edge"), "at most", 50)
    for when, cold in ("", ours["cold"]), (" after 1,000 small batches", ours["cold_later"]):
        section.expect(f"Cold lookup{when}, round trips", cold["lookup_trips"], "at most", 4)
        section.expect(f"Cold lookup{when}, MB", cold["lookup_bytes"] / 1e6, "at most", 1)
        section.expect(
            f"Cold three hops{when}, round trips", cold["walk_trips"], "at most", 4 + 2 * _HOPS
        )
    for judge, truth in [("SQLite", theirs)] + ([("a plain model", model)] if model else []):
        wrong = sum(
            sorted(a) != sorted(b) for a, b in zip(ours["matches"], truth["matches"], strict=True)
        )
        wrong += sum(a != b for a, b in zip(ours["reached"], truth["reached"], strict=True))
        section.expect(f"Searches and walks that differ from those of {judge}", wrong, "at most", 0)
    return section


def _figures(report: dict[str, Any], about: dict[str, Any]) -> dict[str, float]:
    figures = {
        _RATE: about["entities"] / report["entity_seconds"],
        "Edges loaded a second": about["edges"] / report["edge_seconds"],
        "Bytes an entity, with its values": report["entity_bytes"] / about["entities"],
        "Bytes an edge": report["edge_bytes"] / about["edges"],
        "Topic index, % of its text": 100 * report["topic_bytes"] / about["text_bytes"],
    }
    for key, (label, _) in _TIMES.items():
        figures[f"{label}, median ms"] = statistics.median(report[key])
        figures[f"{label}, slowest ms"] = max(report[key])
    return figures


def _sqlite(path: Path, graph: Graph) -> dict[str, Any]:
    """Measures SQLite. Its load time excludes parsing the JSON, whereas hashlake's includes it."""
    about, report = graph.questions(), dict[str, Any]()
    with closing(sqlite3.connect(path)) as db:
        db.executescript(_SCHEMA)

        def load(part: str, insert: str, rows: list[Any], after: str = "") -> float:
            start, size = time.perf_counter(), path.stat().st_size
            db.executemany(insert, rows)
            db.execute(after)
            db.commit()
            report[f"{part}_bytes"] = path.stat().st_size - size
            return time.perf_counter() - start

        def ask(sql: str) -> Callable[[str], list[Any]]:
            return lambda argument: db.execute(sql, (argument,)).fetchall()

        entities = graph.operations("entities")
        rows = [(it["id"], it["type"], json.dumps(it["attributes"]), it["text"]) for it in entities]
        by_type = "create index by_type on entity(type)"
        report["entity_seconds"] = load(
            "entity", "insert into entity values (null, ?, ?, ?, ?)", rows, by_type
        )
        report["entity_seconds"] += load(
            "topic", "insert into topic(topic) values (?)", [("rebuild",)]
        )
        incoming = "create index incoming on edge(target, weight)"
        report["edge_seconds"] = load("edge", _LINK, list(graph.operations("edges")), incoming)
        return report | {
            "lookup_ms": _warm(about["ids"], ask(_LOOKUP)),
            "search_ms": _warm(about["queries"], ask(_SEARCH)),
            "walk_ms": _warm(about["ids"], ask(_WALK)),
            "semantic_ms": _warm(about["queries"], ask(_SEMANTIC)),
            "matches": [[id for (id,) in ask(_MATCHES)(query)] for query in about["queries"]],
            "reached": [dict(ask(_WALK)(id)) for id in about["ids"]],
        }


def _warm(inputs: list[str], call: Callable[[str], object]) -> list[float]:
    """The milliseconds of each call, measured after a warm-up pass over all the inputs."""
    times = []
    for each in 2 * inputs:
        start = time.perf_counter()
        call(each)
        times.append((time.perf_counter() - start) * 1e3)
    return times[len(inputs) :]


def _modelled(graph: Graph) -> dict[str, Any]:
    """The expected answers, from a reference model of plain sets and dicts."""
    holders, targets = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    for entity in graph.operations("entities"):
        for word in graphs.words(entity["text"]):
            holders[word].add(entity["id"])
    for edge in graph.operations("edges"):
        targets[edge["source"]].add(edge["target"])

    def match(query: str) -> set[str]:
        a, _, b, _, c = graphs.words(query)
        return holders[a] & (holders[b] | holders[c])

    def walk(start: str) -> dict[str, int]:
        depths, frontier = {start: 0}, {start}
        for depth in range(1, _HOPS + 1):
            frontier = {target for id in frontier for target in targets[id]} - depths.keys()
            depths |= dict.fromkeys(frontier, depth)
        return {id: depth for id, depth in depths.items() if depth}

    about = graph.questions()
    return {"matches": list(map(match, about["queries"])), "reached": list(map(walk, about["ids"]))}

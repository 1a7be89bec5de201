"""Graphs for cartridges: WordNet's own, and a synthetic one of a million entities."""

import json
import random
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hashlake_bench import cache

Entity = tuple[str, str, dict[str, Any], str]
"""Its id, type, attributes and text."""
Edge = tuple[str, str, str, float]
"""Its source, type, target and weight."""
_Parts = tuple[Iterable[Entity], Iterable[Edge]]

_IDS = 200
_QUERIES = 30
_FILES = {"n": "noun", "v": "verb", "a": "adj", "r": "adv"}


@dataclass(frozen=True)
class Graph:
    """A folder with `entities.jsonl`, `edges.jsonl` and `questions.json`."""

    folder: Path

    def operations(self, name: str) -> Iterator[Any]:
        with (self.folder / f"{name}.jsonl").open() as lines:
            yield from map(json.loads, lines)

    def questions(self) -> Any:
        return json.loads((self.folder / "questions.json").read_text())


def words(text: str) -> list[str]:
    """The terms of ASCII text."""
    return re.findall("[a-z0-9]+", text.lower())


def wordnet() -> Graph:
    return _cached("wordnet", _wordnet)


def synthetic(count: int) -> Graph:
    return _cached(f"synthetic-{count}", lambda: _synthetic(count))


def _wordnet() -> _Parts:
    """Synsets and their pointers, by the layout in the wndb(5WN) manual page."""
    folder = cache.debian_package("wordnet-base") / "usr/share/wordnet"
    entities, edges = [], set()
    for part, suffix in _FILES.items():
        for line in (folder / f"data.{suffix}").read_text().splitlines():
            if line.startswith(" "):
                continue
            head, gloss = line.split("|", 1)
            fields = head.split()
            id, pointers_at = f"{part}:{fields[0]}", 4 + 2 * int(fields[3], 16)
            text = " ".join([*fields[4:pointers_at:2], gloss.strip()])
            entities.append((id, suffix, {"category": int(fields[1])}, text))
            for at in range(pointers_at + 1, pointers_at + 1 + 4 * int(fields[pointers_at]), 4):
                symbol, offset, target_part = fields[at : at + 3]
                edges.add((id, symbol, f"{target_part.replace('s', 'a')}:{offset}", 1.0))
    return entities, sorted(edges)


def _synthetic(count: int) -> _Parts:
    """Texts of 12 words that follow Zipf's law, and 3 edges from each entity to any others."""
    rng = np.random.default_rng(1)
    letters = rng.integers(ord("a"), ord("z") + 1, (50_000, 8), dtype=np.uint8)
    vocabulary = [row.tobytes().decode()[: 4 + rank % 5] for rank, row in enumerate(letters)]
    shares = 1 / np.arange(1, len(vocabulary) + 1)
    texts = rng.choice(len(vocabulary), (count, 12), p=shares / shares.sum())
    lines, targets = rng.integers(1, 5000, count), rng.integers(0, count, (count, 3))
    weights = rng.integers(1, 101, (count, 3)) / 100
    kinds, verbs = ("file", "function", "person", "commit"), ("uses", "part_of", "similar_to")

    def id(number: int) -> str:
        return f"{kinds[number % 4]}:{number}"

    entities = (
        (
            id(n),
            kinds[n % 4],
            {"lines": int(lines[n])},
            " ".join(vocabulary[w] for w in row.tolist()),
        )
        for n, row in enumerate(texts)
    )
    edges = (
        (id(n), verb, id(target), weight)
        for n in range(count)
        for verb, target, weight in zip(
            verbs, targets[n].tolist(), weights[n].tolist(), strict=True
        )
    )
    return entities, edges


def _cached(name: str, make: Callable[[], _Parts]) -> Graph:
    folder = cache.ROOT / "graphs" / name
    if not folder.exists():
        cache.progress(f"building the graph {name}")
        with cache.building(folder) as draft:
            draft.mkdir()
            _write(draft, *make())
    return Graph(folder)


def _write(folder: Path, entities: Iterable[Entity], edges: Iterable[Edge]) -> None:
    seen, text_bytes, value_bytes, edge_count = [], 0, 0, 0
    with (folder / "entities.jsonl").open("w") as out:
        for id, kind, attributes, text in entities:
            entity = {"id": id, "type": kind, "attributes": attributes, "text": text}
            out.write(json.dumps({"op": "create_entity", **entity}) + "\n")
            seen.append((id, text))
            text_bytes += len(text)
            value_bytes += len(id) + len(kind) + len(text) + len(json.dumps(attributes))
    with (folder / "edges.jsonl").open("w") as out:
        for source, kind, target, weight in edges:
            edge = {"source": source, "type": kind, "target": target, "weight": weight}
            out.write(json.dumps({"op": "add_relationship", **edge}) + "\n")
            edge_count += 1
    # Take a query's words from one text, so that they follow the corpus's word frequencies.
    rng = random.Random(1)
    texts = (sorted(set(words(text))) for _, text in rng.sample(seen, 10 * _QUERIES))
    terms = [rng.sample(each, 3) for each in texts if len(each) >= 3][:_QUERIES]
    questions = {
        "ids": [id for id, _ in rng.sample(seen, _IDS)],
        "queries": [f"{a} AND ({b} OR {c})" for a, b, c in terms],
        "entities": len(seen),
        "edges": edge_count,
        "text_bytes": text_bytes,
        "value_bytes": value_bytes,
    }
    (folder / "questions.json").write_text(json.dumps(questions))

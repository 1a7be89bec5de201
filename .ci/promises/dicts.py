"""The keys of the plain dicts that the Python package returns, from a sample of calls."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hashlake
from promises.shapes import fields

SPAN = {"valid_from": 0, "valid_to": "2200-01-01", "half_life": "99d"}
EXTRA = {"attributes": {"n": 1}}
OPERATIONS: list[dict[str, Any]] = [
    {"op": "create_entity", "id": "f", "type": "file", "text": "cache", "ttl": "1d", **EXTRA},
    {"op": "create_entity", "id": "p", "type": "person"},
    {"op": "add_relationship", "source": "p", "type": "changed", "target": "f", **EXTRA, **SPAN},
]
QUESTION = "who changed files about cache since 2020?"


def returned(folder: Path) -> Iterator[str]:
    """`folder` must be empty."""
    store = hashlake.open("memory://", create=True)
    store.upsert([{"id": 1, "vector": [1, 0], "body": "note"}], keywords="body")
    yield from fields("hashlake.Store.search()", [store.search([1, 0]).to_list()])
    yield from fields("hashlake.Store.get()", [store.get([1]).to_list()])

    results = _cartridge_results(store.cartridge("c"), folder)
    methods = {name for name, it in vars(hashlake.Cartridge).items() if hasattr(it, "aio")}
    if missing := methods - results.keys():
        raise AssertionError(f"{__file__} needs a call of {sorted(missing)}")
    for name, result in results.items():
        yield from fields(f"hashlake.Cartridge.{name}()", [result])


def _cartridge_results(code: hashlake.Cartridge, folder: Path) -> dict[str, Any]:
    git = "git -c user.name=A -c user.email=a@example.com -c commit.gpgsign=false"
    for step in ("init -q", "commit -qm first --allow-empty"):
        subprocess.run(f"{git} {step}".split(), cwd=folder, check=True)
    return {
        "apply": code.apply(OPERATIONS, message="start"),
        "txn": code.txn(),
        "get": code.get("f"),
        "get_many": code.get_many(["f"]),
        "history": code.history("f"),
        "evolution": code.evolution("f"),
        "search": code.search("cache"),
        "entities": code.entities("cache"),
        "search_transactions": code.search_transactions("start"),
        "walk": code.walk("p"),
        "related": code.related("p"),
        "path": code.path("p", "f"),
        "edges": code.edges("p"),
        "relationships": code.relationships(),
        "centrality": code.centrality(),
        "schema": code.schema(),
        "plan": code.plan(QUESTION),
        "run": code.run({"ids": ["p"], "steps": [{}]}),
        "ask": code.ask(QUESTION),
        "validate": code.validate(),
        "extract": code.extract("nothing", lambda _: []),
        "extract_columns": code.extract_columns("note", text="body"),
        "extract_git": code.extract_git(folder),
    }

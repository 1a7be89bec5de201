"""Cartridges."""

import asyncio
import datetime as dt
from collections.abc import Iterator
from typing import Any

import pytest

import hashlake

APRIL = dt.date(2024, 4, 1)


def entity(id: str, text: str = "", **fields: Any) -> dict[str, Any]:
    return {"op": "create_entity", "id": id, "type": id.split(":")[0], "text": text, **fields}


def edge(source: str, type: str, target: str, **fields: Any) -> dict[str, Any]:
    return {"op": "add_relationship", "source": source, "type": type, "target": target, **fields}


def ids(results: Any) -> list[str]:
    return [result["id"] for result in results]


@pytest.fixture
def code(store: hashlake.Store) -> hashlake.Cartridge:
    code = store.cartridge("code")
    operations = [
        entity("file:pager.rs", "page cache eviction", attributes={"lines": 410}),
        entity("person:ada", ttl=dt.timedelta(days=1)),
        entity("project:db"),
        edge("person:ada", "changed", "file:pager.rs", time=APRIL),
        edge("file:pager.rs", "part_of", "project:db", weight=0.5),
    ]
    assert code.apply(iter(operations), message="start")["txn"] == 1
    return code


def test_reads(code: hashlake.Cartridge) -> None:
    assert (
        code.entities("lines>400")
        == code.get_many(["file:pager.rs"])
        == [code.get("file:pager.rs")]
    )
    assert code.get("none") is None
    assert ids(code.search("cache AND evict*", half_life="30d")) == ["file:pager.rs"]
    assert code.search_transactions("start")[0]["txn"] == code.txn() == 1
    assert ids(code.walk("person:ada")) == ["file:pager.rs", "project:db"]
    assert ids(code.related("file:pager.rs", direction="both", types="changed")) == ["person:ada"]
    assert [hop["weight"] for hop in code.path("person:ada", "project:db") or []] == [1, 0.5]
    assert code.path("project:db", "person:ada") is None
    assert code.relationships(until=dt.date(2024, 4, 2)) == code.edges("person:ada") != []
    assert ids(code.centrality(1)) == ["project:db"]
    assert code.validate()["problems"] == []


def test_the_past(code: hashlake.Cartridge) -> None:
    code.apply([{"op": "delete_entity", "id": "project:db"}])
    assert [len(it.walk("person:ada")) for it in (code, code.as_of(1))] == [1, 2]
    assert [it["entity"] is None for it in code.history("project:db")] == [False, True]
    assert [it["edge"] for it in code.evolution("file:pager.rs", since_txn=2)] == [None]


def test_questions_and_a_planner_of_ones_own(code: hashlake.Cartridge) -> None:
    question = "who changed files about eviction since March 2024?"
    answer = code.ask(question)
    assert ids(answer["findings"]) == ["person:ada"]
    assert answer == code.run(code.plan(question)) == asyncio.run(code.ask.aio(question))

    def planner(question: str, schema: dict[str, Any]) -> dict[str, Any]:
        return {"search": question, "steps": [{"types": [schema["links"][0][1]]}]}

    assert ids(code.ask("cache", planner=planner)["findings"]) == ["project:db"]


def test_bad_input_changes_nothing(code: hashlake.Cartridge) -> None:
    with pytest.raises(hashlake.InvalidInputError, match='operation 2: there is no entity "b"'):
        code.apply([entity("a"), edge("a", "to", "b")])
    with pytest.raises(hashlake.InvalidInputError, match="JSON"):
        code.apply([entity("a", attributes={"x": float("nan")})])
    with pytest.raises(hashlake.InvalidInputError, match="unknown field `way`"):
        code.walk("person:ada", way="in")  # type: ignore[call-arg]
    assert code.txn() == 1


def test_extraction_goes_on_after_a_failure(store: hashlake.Store) -> None:
    store.upsert([{"id": n, "vector": [1, n], "body": f"word{n}"} for n in range(5)])
    notes, seen = store.cartridge("notes"), list[int | str]()

    def model(change: hashlake.RowChange) -> Iterator[dict[str, Any]]:
        seen.extend(change.ids)
        if len(seen) == 4:
            raise TimeoutError
        yield from (entity(f"note:{row['id']}", row["body"]) for row in change.rows)

    with pytest.raises(TimeoutError):
        notes.extract("model", model, rows_at_once=2)
    assert notes.extract("model", model, rows_at_once=2)["inputs"] == 3
    assert (seen, len(notes.search("word*"))) == ([0, 1, 2, 3, 2, 3, 4], 5)

    assert notes.extract_columns("row", links=[("id", "is", "note")])["inputs"] == 5
    assert ids(notes.walk("row:3")) == ["note:3"]

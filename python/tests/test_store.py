"""Searches, transactions, history and errors, as Python sees them."""

import datetime as dt
import doctest
import inspect
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pytest
from bed import Bed, columns, nearest, vectors

import hashlake
from hashlake import InvalidInputError, NotFoundError, Store


def test_the_docstring_runs() -> None:
    assert doctest.testmod(hashlake) == (0, 4)


def test_operations_can_be_inspected(store: Store) -> None:
    assert list(inspect.signature(store.search).parameters)[:2] == ["vector", "k"]
    assert "nearest" in (inspect.getdoc(store.search) or "")
    assert pickle.loads(pickle.dumps(hashlake.open)) is hashlake.open


def test_every_form_of_query_finds_the_nearest(filled: Store) -> None:
    queries = vectors(3, seed=1)
    first, truth = queries[0], nearest(vectors(200), queries)
    for one in [first, first.astype(float), first.tolist(), tuple(first), pd.Series(first)]:
        assert filled.search(one).ids == truth[0]
    for many in [queries, np.asfortranarray(queries), queries.tolist(), list(queries)]:
        assert [hits.ids for hits in filled.search(many).by_query()] == truth
    assert filled.search(queries[:0]).by_query() == []
    assert filled.search(like=np.int64(5), k=1).ids == [5]  # type: ignore[arg-type]


def test_explain_takes_what_search_does(filled: Store) -> None:
    steps = filled.explain(like=5, k=3, where="id > ?", params=[2], select="id")
    assert [(it.step, it.rows) for it in steps] == [
        ("filter", None),
        ("get", None),
        ("score", 200),
        ("return", None),
    ]
    assert (
        inspect.signature(filled.explain).parameters == inspect.signature(filled.search).parameters
    )


def test_hits_go_to_every_library(filled: Store) -> None:
    hits = filled.search(vectors(1)[0], k=3, where="lang = ? AND n IN ?", params=["O'Neil", [3, 7]])
    assert hits.columns == ["_query", "_score", "id", "lang", "n"]
    assert set(hits.ids) < {3, 7, 103, 107} and hits.scores == sorted(hits.scores, reverse=True)
    rows = hits.to_list()
    assert rows == hits.to_arrow().to_pylist() == hits.to_polars().to_dicts() == list(hits)
    assert rows == hits.to_pandas().to_dict("records") == pl.DataFrame(hits).to_dicts()
    assert (hits[-1], hits[::2]) == (rows[-1], rows[::2])
    assert pickle.loads(pickle.dumps(hits)).to_list() == rows


def test_a_prefetched_search_makes_no_request(large: str) -> None:
    store, query = hashlake.open(large), vectors(1, 128, seed=2)
    cold = store.search(query).cost
    assert cold.round_trips == 3 and cold.bytes_read > cold.reads > 3
    assert store.prefetch().complete
    assert store.search(-query).cost.requests == 0


def test_rows_display_as_text_and_nothing_else(store: Store) -> None:
    store.upsert([{"vector": [1] * 9, "<b>": "<script>\x1b[2J" + "x" * 99}] * 12)
    hits = store.search([1] * 9, k=12, select=["<b>", "vector"])
    assert repr(hits).splitlines()[0] == "12 hits, the first 10 shown"
    assert "[1, 1, 1, 1, … 9 in all]" in repr(hits) and "\x1b" not in repr(hits)
    for page in [hits._repr_html_(), store.scan()._repr_html_()]:
        assert page.count("<tr>") == 11 and "&lt;script&gt;" in page
        assert "<script" not in page and "<b>" not in page


class Letters:
    model = "letters"

    def embed(self, texts: list[str]) -> Any:
        return np.array([[text.count(it) / len(text) for it in "abc"] for text in texts])


def test_text_keywords_and_hybrid() -> None:
    store = hashlake.open("memory://", create=True, embedder=Letters())
    store.upsert({"text": ["aaa red", "bbb red", "ccc blue"]}, embed="text", keywords="text")
    assert store.info().model == "letters"
    assert store.search(text=["b", "c"], k=1).ids == [1, 2]
    assert store.search(keywords="blue").ids == [2]
    assert store.search(text="b", keywords="red", k=1).ids == [1]
    with pytest.raises(hashlake.UnavailableError, match="ZeroDivisionError"):
        store.search(text="")


def test_progress_is_heard() -> None:
    heard: list[hashlake.Progress] = []
    store = hashlake.open("memory://", create=True, progress=heard.append)
    store.upsert(columns(300), index="ivf", cells=4)
    assert heard[-1] == hashlake.Progress(stage="storing", done=300, total=300)


def test_a_transaction_is_one_commit(filled: Store) -> None:
    with filled.transaction(message="both") as transaction:
        transaction.upsert([[1, 2]], track="other")
        transaction.delete([0, 1])
        transaction.delete(where="n = ?", params=[2])
        assert hashlake.open(filled.url).tracks() == ["default"]
    assert transaction.written and (transaction.written.rows, transaction.written.deleted) == (1, 4)
    assert (filled.info().rows, filled.track("other").info().rows) == (196, 1)
    assert next(filled.log()).message == "both"
    with pytest.raises(InvalidInputError, match="has ended"):
        transaction.commit()


def test_a_transaction_that_fails_leaves_nothing(store: Store) -> None:
    with pytest.raises(KeyError), store.transaction() as transaction:
        transaction.upsert([[1, 2]])
        raise KeyError
    with (
        pytest.raises(InvalidInputError, match="failed half done"),
        store.transaction() as transaction,
        pytest.raises(InvalidInputError, match="zero"),
    ):
        transaction.upsert([np.ones((1, 2)), np.zeros((1, 2))])
    assert store.tracks() == []


def test_a_commit_can_be_guarded(store: Store) -> None:
    first = store.upsert([[1]], idempotency_key="job")
    assert store.upsert([[1]], idempotency_key="job").repeated
    store.upsert([[2]], if_unchanged_since=first.commit)
    with pytest.raises(hashlake.ConflictError):
        store.delete(0, if_unchanged_since=first.commit)
    assert store.info().rows == 2


def test_history(filled: Store) -> None:
    start = filled.create_tag("start")
    updates = filled.follow(poll=0.01)
    trial = filled.create_branch("trial")
    trial.delete(where="id >= 2")
    trial.upsert(columns(1) | {"n": [-1]})
    filled.upsert(columns(1) | {"n": [-2]})
    assert [(it.kind, it.ids) for it in next(updates).changes] == [("changed", [0])]
    assert filled.merge("trial", dry_run=True).conflicts == [("default", 0)]
    with pytest.raises(hashlake.ConflictError):
        filled.merge("trial")
    merged = filled.merge("trial", prefer="theirs")
    assert filled.get(range(9)).column("n") == [-1, 1]
    assert sum(len(it.ids) for it in filled.diff("start", "main") if it.kind == "removed") == 198
    assert filled.branches()["main"].id == merged.commit and filled.tags()["start"].id == start
    assert filled.at(filled.tags()["start"].time).info().rows == 200

    filled.revert("start")
    filled.delete_branch("trial")
    filled.delete_tag("start")
    assert filled.compact().segments_after == 1
    assert filled.gc(grace=0, keep=dt.timedelta(0)).deleted_objects > 0
    assert filled.verify().damage == {} and filled.info().rows == 200


def test_reindexing_and_its_recall(filled: Store) -> None:
    filled.upsert(columns(600))
    assert filled.reindex(index="lsh", cells=16, tables=2).rows == 600
    (segment,) = filled.info().segments
    assert segment.index and segment.index.cells == 16
    narrow = filled.recall(sample=50, nprobe=1, tables=1)
    assert narrow.queries == 50 and narrow.recall < filled.recall(sample=50, nprobe=1).recall
    assert filled.recall(vectors(5, seed=1), nprobe=16).recall == 1


BAD: list[tuple[Callable[[Any], object], type[Exception], str]] = [
    (lambda it: it.search([1, 2, 3]), InvalidInputError, "has 3 dimensions, but the track has 2"),
    (lambda it: it.search([]), InvalidInputError, "has 0 dimensions"),
    (lambda it: it.search([[1, 2], [1, np.nan]]), InvalidInputError, "query 1 holds NaN"),
    (lambda it: it.search("hello"), TypeError, "a vector must be a list or an array"),
    (lambda it: it.search([1, None]), TypeError, "a vector must hold numbers"),
    (lambda it: it.search(np.ones((1, 1, 2))), TypeError, "a vector must hold numbers"),
    (lambda it: it.search(), InvalidInputError, "say what to search for"),
    (lambda it: it.search([1, 2], like=0), InvalidInputError, "only one of"),
    (lambda it: it.search([1, 2], k=0), InvalidInputError, "k is 0"),
    (lambda it: it.search([1, 2], k=-1), InvalidInputError, "cannot be -1"),
    (lambda it: it.search([1, 2], k=2.0), TypeError, "must be an int"),
    (lambda it: it.search([1, 2], recall=2), InvalidInputError, "the recall is 2"),
    (lambda it: it.search([1, 2], where="lnag = 1"), InvalidInputError, "lnag"),
    (lambda it: it.search([1, 2], where="lang = ?"), InvalidInputError, "parameter"),
    (lambda it: it.search([1, 2], where="lang = ?", params="en"), TypeError, "must be a list"),
    (lambda it: it.search([1, 2], params=[1]), InvalidInputError, "no where"),
    (lambda it: it.search(like=99), NotFoundError, "no row with the id"),
    (lambda it: it.scan(where="(" * 100_000), InvalidInputError, "nests more than"),
    (lambda it: it.scan("gone"), InvalidInputError, "gone"),
    (lambda it: it.scan(since="soon"), InvalidInputError, "soon"),
    (lambda it: it.get([1.5]), TypeError, "an id must be an int or a str"),
    (lambda it: it.delete(), InvalidInputError, "say what to delete"),
    (lambda it: it.delete([0], where="true"), InvalidInputError, "say what to delete"),
    (lambda it: it.delete([0], mesage="x"), TypeError, "mesage"),
    (lambda it: it.upsert([[1, 2]], metrc="l2"), TypeError, "metrc"),
    (lambda it: it.upsert([[1, 2]], metric="l1"), InvalidInputError, "l1"),
    (lambda it: it.upsert([[1, 2]], metric="l2"), InvalidInputError, "metric is cosine"),
    (lambda it: it.track("gone").info(), NotFoundError, "there is no track"),
    (lambda it: it.at("gone"), NotFoundError, "gone"),
    (lambda it: it.at("main").delete(0), InvalidInputError, "cannot write"),
    (lambda it: it.gc(grace=-1), InvalidInputError, "a duration cannot be"),
    (lambda it: it.merge("main", prefer="mine"), InvalidInputError, '"ours" or "theirs"'),
    (pickle.dumps, InvalidInputError, "cannot be pickled"),
    (lambda _: hashlake.open("ftp://x"), InvalidInputError, "unknown scheme"),
    (lambda _: hashlake.open("memory://", storage_options={"a": 1}), InvalidInputError, "unknown"),
]


@pytest.mark.parametrize(("call", "kind", "message"), BAD)
def test_bad_arguments(
    store: Store, call: Callable[[Any], object], kind: type[Exception], message: str
) -> None:
    commit = store.upsert({"vector": [1, 2], "lang": "en"}).commit
    with pytest.raises(kind, match=message):
        call(store)
    assert store.commit_id() == commit


def test_failures_of_the_store_have_their_kinds(filled: Store, bed: Bed) -> None:
    with pytest.raises(NotFoundError):
        hashlake.open(filled.url + "/gone")
    with pytest.raises(hashlake.DeniedError):
        hashlake.open(filled.url, storage_options={"access_key_id": "a", "secret_access_key": "b"})
    bed.set(faults=[{"kind": "damage", "rate": 1}])
    with pytest.raises(hashlake.CorruptError) as raised:
        filled.search(vectors(1))
    again = pickle.loads(pickle.dumps(raised.value))
    assert (type(again), str(again)) == (hashlake.CorruptError, str(raised.value))
    assert "hashlake verify" in again.hint
    assert str(again).endswith(again.hint)

"""A reader written from spec/ alone finds what hashlake does."""

import numpy as np
import pytest
import second_reader
from bed import ROOT, columns, vectors

import hashlake


def plain(rows):
    return {id: (vector.tolist(), values) for id, vector, values in rows}


def scanned(store):
    rows = store.scan().to_arrow().to_pylist()
    kept = ({name: it for name, it in row.items() if it is not None} for row in rows)
    return {row.pop("id"): (row.pop("vector"), row) for row in kept}


@pytest.mark.parametrize("metric", ["cosine", "l2", "dot"])
def test_a_query_through_an_index_a_bitmap_and_later_writes(tmp_path, metric):
    store = hashlake.open(tmp_path, create=True)
    store.upsert(columns(12_000), metric=metric)
    store.delete(range(1_000, 10_000))
    store.upsert({"id": [3, 4], "vector": vectors(2, seed=1), "essay": ["long " * 9_000, "é"]})
    store.delete([4, 5])
    reader = second_reader.Store(tmp_path)
    assert plain(reader.rows()) == scanned(store)

    same = 0
    for query in vectors(5, seed=2):
        exact = {it["id"]: it["_score"] for it in store.search(query, exact=True)}
        found = {it["id"]: it["_score"] for it in reader.search(query) if it["id"] in exact}
        assert found == pytest.approx({id: exact[id] for id in found}, abs=1e-3)
        same += len(found)
    assert same >= 45


def test_a_query_reads_only_the_cells_that_the_curve_calls_for(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert({"vector": vectors(5)})
    store.upsert({"vector": vectors(10_000, seed=1)})
    reader, query = second_reader.Store(tmp_path), vectors(1, seed=2)[0]
    assert len(list(reader.rows(near=query))) < 2_000
    assert [it["id"] for it in reader.search(query)] == store.search(query).ids


def test_text_ids(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert({"id": ["東京", "007"], "vector": np.eye(2), "open": [True, None]})
    store.upsert({"id": "007", "vector": [1, 1], "weight": 0.5})
    assert plain(second_reader.Store(tmp_path).rows()) == scanned(store)


def test_the_frozen_store():
    folder = ROOT / "spec/frozen/1/store"
    reader, store = second_reader.Store(folder), hashlake.open(folder)
    assert len(reader.tracks) >= 5
    for name in reader.tracks:
        assert {id for id, _, _ in reader.rows(name)} == scanned(store.track(name)).keys()

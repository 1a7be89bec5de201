"""Row order and vector columns, where they meet other writers, branches and `gc`."""

import numpy as np
import pandas as pd
import pytest
from bed import columns, nearest, vectors

import hashlake

BOTH = {"vector": ["vector", "photo"]}


def ids(store, **scan):
    return store.scan("id", **scan).to_arrow()["id"].to_pylist()


def row(id, **more):
    return [{"id": id, "vector": [1.0, id]} | more]


def test_counts_orders_and_samples(store):
    store.upsert(columns(1000), cluster_by=["lang", "n"])
    store.delete([999])
    assert (store.count(), store.count("n < ?", [10])) == (999, 100)
    assert ids(store, order_by=["n desc", "id desc"], limit=3) == [899, 799, 699]
    sample = ids(store, where="n < 50", sample=20, seed=1)
    assert len(set(sample)) == 20 and all(id % 100 < 50 for id in sample)
    assert sample == ids(store, where="n < 50", sample=20, seed=1)
    assert sample != ids(store, where="n < 50", sample=20, seed=2)


def test_each_vector_column_has_its_own_settings(store):
    photos = vectors(300, 8, seed=2)
    settings = {"vector": {}, "photo": {"precision": "f16", "metric": "l2"}}
    store.upsert(columns(300) | {"photo": photos}, vector=settings)
    assert store.search(photos[7], using="photo").ids[0] == 7
    assert store.search(vectors(300)[9]).ids == nearest(vectors(300), vectors(300)[9:10])[0]
    stored = store.get([7], select="photo")[0]["photo"]
    assert np.array_equal(stored, photos[7].astype(np.float16))
    with pytest.raises(hashlake.InvalidInputError, match='"lang"'):
        store.search(photos[7], using="lang")


@pytest.mark.parametrize("nothing", [[], {"id": np.arange(0)}])
def test_a_write_of_no_rows_changes_the_key(store, nothing):
    store.upsert(columns(200))
    with pytest.raises(hashlake.InvalidInputError, match='"tenant"'):
        store.upsert(nothing, cluster_by="tenant")
    assert store.upsert(nothing, cluster_by="n").commit
    store.compact()
    assert store.scan("n").to_arrow()["n"].to_pylist() == sorted(list(range(100)) * 2)
    assert store.info().cluster_by == ["n"]


def test_a_write_of_no_rows_needs_no_ids_and_creates_no_track(store):
    store.upsert([], cluster_by="n", optional_vectors=True)
    assert store.tracks() == []
    store.upsert([{"id": "a", "n": 1}], optional_vectors=True)
    store.upsert([], cluster_by="n")
    assert store.info().cluster_by == ["n"]


def test_a_late_commit_of_the_same_rows_does_not_name_packs_that_gc_deleted(url):
    rows, store = columns(4000, 128), hashlake.open(url, create=True)
    late = hashlake.open(url).transaction()
    late.upsert(rows, cluster_by="lang")
    late.delete([])  # This uploads the rows.
    store.upsert(rows, cluster_by="lang")
    store.delete(where="lang = ?", params=[rows["lang"][1]])
    assert sum(store.gc(grace=0, keep=0).deleted_bytes for _ in range(2)) > 500_000
    try:
        late.commit()
        count = 4000
    except hashlake.ExpiredError:
        count = 3000
    fresh = hashlake.open(url)
    assert fresh.verify().damage == {} and len(fresh.scan().to_arrow()) == count


def test_writers_that_never_saw_a_new_vector_column_still_land(url):
    store = hashlake.open(url, create=True)
    store.upsert(row(1, x=1))
    store.create_branch("side").upsert(row(2))
    late = hashlake.open(url).transaction()
    late.upsert(row(3, x=3))
    late.delete(where="id = 1")
    store.upsert(row(4, y=0.5, photo=[1.0, 2.0, 3.0]), **BOTH)
    late.commit()
    store.merge("side")
    assert sorted(ids(store)) == [2, 3, 4]
    assert store.search([1, 2, 3], using="photo").ids == [4]


def test_a_merge_takes_optional_vectors(store):
    store.upsert(row(1))
    store.create_branch("side").upsert([{"id": 2}], optional_vectors=True)
    store.upsert(row(3))
    store.merge("side")
    store.upsert([{"id": 4}])
    assert store.count() == 4 and sorted(store.search([1, 1]).ids) == [1, 3]


def test_the_same_rename_on_two_branches_brings_no_deleted_row_back(store):
    store.track("a").upsert(row(1) + row(2))
    for branch in store.create_branch("side"), store:
        branch.rename_track("a", "c")
    store.track("c").delete([1])
    with pytest.raises(hashlake.ConflictError):
        store.merge("side")
    store.merge("side", prefer="ours")
    assert ids(store.track("c")) == [2]


def test_a_frame_may_lack_every_vector_of_a_column(store):
    store.upsert(row(1), optional_vectors=True)
    store.upsert(pd.DataFrame({"id": [2], "vector": [np.nan]}))
    assert store.count() == 2 and store.search([1, 1]).ids == [1]

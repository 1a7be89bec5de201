"""The neural index."""

import pickle
import zlib

import numpy as np
import pytest

import hashlake

SMALL = {"neural": {"gnn_hidden_dim": 8, "gnn_heads": 1}}


class Words:
    """A bag of hashed words."""

    model = "words"

    def embed(self, texts):
        hashes = [[zlib.crc32(word.encode()) % 64 for word in text.split()] for text in texts]
        return [np.bincount(each, minlength=64) for each in hashes]


@pytest.fixture
def vectors():
    return np.random.default_rng(0).normal(size=(200, 6)).astype(np.float32)


def test_what_one_process_learns_another_finds(url, vectors, tmp_path):
    store = hashlake.open(url, create=True)
    store.upsert({"vector": vectors, "name": [f"row {n}" for n in range(200)]})
    index = store.neural("taste", tmp_path / "graph")
    assert index.build(SMALL).rows == 200
    plain = index.search(vectors[0])
    assert plain.ids == store.search(vectors[0]).ids and plain[0]["name"] == "row 0"

    index.learn([{"vector": vectors[0], "relevant": [plain.ids[2]]}])
    index.publish()
    other = pickle.loads(pickle.dumps(index))
    assert other.search(vectors[0]).ids[0] == plain.ids[2]
    with pytest.raises(hashlake.ConflictError, match="in use"):
        store.neural("taste", tmp_path / "graph").info()

    store.delete([0, 1])
    assert 0 not in index.search(vectors[0], mode="vector").ids
    assert other.catch_up().deleted == 2
    assert other.maintain().deleted == 0 and other.info().tiers[-1].rows > 0


def test_the_soft_result_has_its_gradient(store, vectors):
    store.upsert(vectors[:30])
    index = store.neural("n")
    index.build()
    query, upstream, nudge = vectors[50], vectors[51], np.eye(6)[2] * 0.005
    both = index.search([query + nudge, query - nudge], mode="soft", temperature=0.5)
    up, down = (np.dot(it.soft.vector(), upstream) for it in both.by_query())
    hits = index.search(query, mode="soft", temperature=0.5, attention=True)
    assert hits.soft.gradient(upstream)[2] == pytest.approx((up - down) / 0.01, abs=2e-3)
    assert sum(hits.attention.values()) == pytest.approx(1)
    with pytest.raises(hashlake.InvalidInputError, match="by_query"):
        _ = both.soft


def test_thoughts_and_symbols():
    store = hashlake.open("memory://", create=True, embedder=Words())
    texts = {"tea": "green tea", "pot": "tea pot", "rain": "cold rain"}
    store.upsert([{"id": id, "text": text} for id, text in texts.items()], embed="text")
    index = store.neural("mind")
    index.build(SMALL)
    assert index.remember("coat", "rain coat")[0] == "rain"
    assert index.context("coat")[0]["text"] == "rain coat"
    assert index.search(text="green", k=1).ids == ["tea"]
    lifted = index.lift(index.ground(["pot", ["green"]]), k=3)
    assert ["pot", "tea"] in [expression for expression, _ in lifted]


def test_a_graph_of_a_second_vector_column_leaves_out_the_rows_that_lack_it():
    store = hashlake.open("memory://", create=True, embedder=Words())
    rows = [{"id": n, "photo": [1.0, n], "text": it} for n, it in enumerate(["tea", None, "rain"])]
    store.upsert(rows, vector={"photo": {}, "meaning": {"embed": "text"}}, optional_vectors=True)
    index = store.neural("mind")
    index.build(SMALL, using="meaning")
    assert index.search(text="rain", k=5).ids == [2, 0]
    assert index.remember(3, "rain coat")[0] == 2


def test_bad_input_is_named(store, vectors):
    store.upsert(vectors)
    index = store.neural("n")
    with pytest.raises(hashlake.NotFoundError, match="build one"):
        index.search(vectors[0])
    with pytest.raises(hashlake.InvalidInputError, match="hnsw_m is 1"):
        index.build({"neural": {"hnsw_m": 1}})
    index.build()
    good = {"vector": vectors[0], "relevant": [1]}
    for bad in good | {"relevant": [999]}, good | {"vector": [1]}, {}:
        with pytest.raises(hashlake.InvalidInputError) as raised:
            index.train([good, bad])
        assert raised.value.row == 1
    with pytest.raises(hashlake.InvalidInputError, match="no row's id"):
        index.ground("word")

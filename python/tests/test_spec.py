"""A reader written from spec/ alone finds what hashlake does."""

import shutil

import numpy as np
import pyarrow as pa
import pytest
from bed import ROOT, columns, vectors
from second_reader import Store as Reader
from second_reader.columns import Bounds, key, value

import hashlake

FROZEN = ROOT / "spec/frozen/1/store"
ROWS = 12_000
ESSAY = "long " * 9_000


def plain(track):
    rows = list(track.rows())
    assert len(rows) == len({id for id, _, _ in rows})
    return {id: {n: it.tolist() for n, it in own.items()} | values for id, own, values in rows}


def scanned(store):
    rows = store.scan().to_arrow().to_pylist()
    kept = ({name: it for name, it in row.items() if it is not None} for row in rows)
    return {row.pop("id"): row for row in kept}


def some_of(matrix, is_kept):
    rows = [row if kept else None for row, kept in zip(matrix.tolist(), is_kept, strict=True)]
    return pa.array(rows, pa.list_(pa.float32()))


def assert_same_hits(track, store, dim=16, using=None):
    same = 0
    for query in vectors(5, dim, seed=2):
        exact = {it["id"]: it["_score"] for it in store.search(query, using=using, exact=True)}
        found = {id: it for id, it in track.search(query, using=using).items() if id in exact}
        assert found == pytest.approx({id: exact[id] for id in found}, abs=1e-3)
        same += len(found)
    assert same >= 45


@pytest.mark.parametrize("metric", ["cosine", "l2", "dot"])
def test_a_query_through_an_index_a_bitmap_and_later_writes(tmp_path, metric):
    store = hashlake.open(tmp_path, create=True)
    store.upsert(columns(ROWS), metric=metric)
    store.delete(range(1_000, 10_000))
    store.upsert({"id": [3, 4], "vector": vectors(2, seed=1), "essay": [ESSAY, "é"]})
    store.delete([4, 5])
    track = Reader(tmp_path).track()
    assert plain(track) == scanned(store)
    assert_same_hits(track, store)


@pytest.mark.parametrize("cluster_by", [[], ["n"]])
def test_a_query_reads_only_the_cells_that_the_curve_calls_for(tmp_path, cluster_by):
    store = hashlake.open(tmp_path, create=True)
    store.upsert({"vector": vectors(5), "n": range(5)}, cluster_by=cluster_by)
    store.upsert({"vector": vectors(10_000, seed=1), "n": range(10_000)})
    track, query = Reader(tmp_path).track(), vectors(1, seed=2)[0]
    assert len(list(track.candidates(query, "vector"))) < 2_000
    assert list(track.search(query)) == store.search(query).ids


def test_text_ids(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert({"id": ["東京", "007"], "vector": np.eye(2), "open": [True, None]})
    store.upsert({"id": "007", "vector": [1, 1], "weight": 0.5})
    assert plain(Reader(tmp_path).track()) == scanned(store)


def test_a_track_with_no_vector(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert({"id": range(ROWS), "note": ["words " * 20] * ROWS}, optional_vectors=True)
    store.upsert({"id": 7, "note": ESSAY})
    track = Reader(tmp_path).track()
    assert not track.metrics and plain(track) == scanned(store)


def test_tracks_in_pages(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    with store.transaction() as transaction:
        for n in range(100):
            transaction.upsert({"id": n, "vector": [1, n]}, track=f"tenant {n}")
    store.rename_track("tenant 7", "東京")
    store.drop_track("tenant 8")
    reader = Reader(tmp_path)
    assert reader.pages and reader.names() == store.tracks()
    for name in reader.names():
        assert plain(reader.track(name)) == scanned(store.track(name))


# For each of the columns below, the fields that say where its codes are.
LAYOUTS = {
    "by cell": ([], False, [{"inline"}, {"lists"}, {"in_order"}]),
    "by cell, sparse": ([], True, [{"lists"}, {"lists"}, {"in_order"}]),
    "keyed": (["lang"], False, [{"inline", "lists"}, {"in_order", "lists"}, {"in_order"}]),
    "keyed, sparse": (["lang"], True, [{"in_order", "lists"}, {"in_order", "lists"}, {"in_order"}]),
}


@pytest.fixture(scope="module", params=LAYOUTS)
def several(request, tmp_path_factory):
    """One segment with large values and three vector columns, the last too rare for an index."""
    cluster_by, is_sparse, codes = LAYOUTS[request.param]
    folder, ids = tmp_path_factory.mktemp("several"), np.arange(ROWS)
    rows = columns(ROWS) | {
        "vector": some_of(vectors(ROWS), ids % 9 >= is_sparse),
        "half": some_of(vectors(ROWS, 8, seed=3), ids % 5 > 0),
        "rare": some_of(vectors(ROWS, 4, seed=4), (ids % 400 == 0) & (ids < 4_000)),
        "essay": [f"{id} {ESSAY}" if id % 1_000 < 2 else None for id in ids],
    }
    named = {"vector": {}, "half": {"precision": "f16", "replicate_probes": 1}, "rare": {}}
    store = hashlake.open(folder, create=True)
    store.upsert(rows, vector=named, optional_vectors=True, cluster_by=cluster_by)
    return store, Reader(folder).track(), codes


def test_several_vector_columns(several):
    store, track, codes = several
    [segment] = track.segments
    assert [it.keys() & {"inline", "in_order", "lists"} for it in segment.vectors.values()] == codes
    rows = plain(track)
    assert rows == scanned(store)
    assert rows[1]["half"] == vectors(ROWS, 8, seed=3)[1].astype(np.float16).tolist()
    for using, dim in ("vector", 16), ("half", 8), ("rare", 4):
        assert_same_hits(track, store, dim, using)


def test_every_entry_of_a_list_leads_to_the_page_of_its_row(several):
    [segment] = several[1].segments
    places = list(segment.places(segment.root["directory"]))
    assert [it.position for it in places] == list(range(ROWS))
    for column, own in segment.vectors.items():
        holders = [it for it in places if column in segment.row(it)[0]]
        assert len(holders) == own["rows"]
        for directory in own.keys() & {"in_order", "lists"}:
            assert sorted(segment.places(own[directory])) == holders
    [replicas] = segment.vectors["half"]["replicas"]["tables"]
    entries = list(segment.places(replicas))
    assert entries and all(it == places[it.position] for it in entries)


def test_list_numbers_name_the_list_of_each_row(several):
    [segment] = several[1].segments
    for column, own in segment.vectors.items():
        assert ("numbers" in own) == ("lists" in own)
        if "lists" in own:
            numbers = [0] * ROWS
            for number, listed in enumerate(segment.directory(own["lists"]), 1):
                for place in segment.block(listed):
                    numbers[place.position] = number
            assert list(segment.list_numbers(column)) == numbers


KEYS = {
    "integers": lambda n: None if n % 50 == 0 else (n % 7 - 3) * 2**60 + n,
    "floats": lambda n: [-0.0, float("nan"), -float("inf"), n / 7, -n / 7][n % 5],
    "long text": lambda n: f"https://example.com/{'é' * (n % 3 * 40)}/{n * 7919 % 1000}/{'x' * 30}",
    "bytes": lambda n: [b"", b"\0", b"\xff" * 40, n.to_bytes(2)][n % 4],
}


@pytest.mark.parametrize("kind", KEYS)
def test_rows_are_in_key_order_and_bounds_hold_every_value(tmp_path, kind):
    store = hashlake.open(tmp_path, create=True)
    for ids in range(3_000), range(3_000, 3_020):
        # A few rows are a year late, and a few take the time of their commit.
        times = [None if n % 11 == 0 else 1_700_000_000 + n - (n % 97 == 0) * 2**25 for n in ids]
        rows = {"id": ids, "vector": vectors(len(ids)), "key": list(map(KEYS[kind], ids))}
        store.upsert(rows | {"at": times}, cluster_by="key", time="at")
    segments = Reader(tmp_path).track().segments
    assert len(segments) == 2
    for segment in segments:
        stored = [segment.row(it)[1] for it in segment.places(segment.root["directory"])]
        assert segment.entry["order"] == ["key"]
        assert segment.entry["bounds"].keys() == {"key", "at", "_time"}
        for column, (type, data) in segment.entry["bounds"].items():
            bounds = Bounds(data)
            values = [value(type or "int64", it[column]) if column in it else None for it in stored]
            assert len(bounds.ranges) <= 4 and all(it in bounds for it in values)
            if column == "key":
                keys = [(1,) if it is None else (0, key(it)) for it in values]
                assert keys == sorted(keys)
            if column == "at":
                assert 1_690_000_000 not in bounds


def test_the_example_of_bounds(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert({"vector": np.eye(3), "n": [100, 1, 2]}, cluster_by="n")
    [segment] = Reader(tmp_path).track().segments
    assert f"`{segment.entry['bounds']['n'][1].hex(' ')}`" in (ROOT / "spec/columns.md").read_text()


def test_freed_packs_are_collected_and_never_read(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert(columns(ROWS, 32), cluster_by="lang")
    store.delete(where="lang = 'fr'")
    track = Reader(tmp_path).track()
    packs, entry = track.segments[0].bundle.packs, track.segments[0].entry
    assert sum(packs[number].stat().st_size for number in entry["freed"]) == entry["freed_bytes"]

    store.gc(keep=0, grace=0)
    assert [number for number, path in packs.items() if not path.exists()] == entry["freed"]
    assert plain(track) == scanned(store)
    assert_same_hits(track, store, 32)


def test_a_segment_whose_rows_are_all_hidden_is_dropped(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert(columns(ROWS), cluster_by="n")
    store.upsert(columns(4_000) | {"n": [500] * 4_000})
    store.delete(where="n = 500")
    track = Reader(tmp_path).track()
    assert [it.entry["rows"] for it in track.segments] == [ROWS, 0]
    rows = plain(track)
    assert rows == scanned(store) and min(rows) == 4_000


def test_the_frozen_store():
    reader, store = Reader(FROZEN), hashlake.open(FROZEN)
    assert len(reader.names()) >= 5
    for name in reader.names():
        assert plain(reader.track(name)).keys() == scanned(store.track(name)).keys()


def test_segments_of_format_1_in_a_manifest_of_format_2(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "store")
    hashlake.open(folder).track("new").upsert([[1, 0]])
    old, new = Reader(FROZEN), Reader(folder)
    for name in old.names():
        assert all("format1" in it.entry for it in new.track(name).segments)
        assert repr(plain(new.track(name))) == repr(plain(old.track(name)))

"""Stores as a later release might write them, made by editing a head as spec/ describes it."""

import json
import subprocess

import cbor2
import pytest
import second_reader
from bed import PROGRAMS
from blake3 import blake3

import hashlake


def edit(folder, change):
    head = cbor2.loads((folder / "head").read_bytes()[:-16])
    manifest = cbor2.loads(head["manifest"])
    change(manifest["registry"])
    body = cbor2.dumps(head | {"manifest": cbor2.dumps(manifest, canonical=True)}, canonical=True)
    (folder / "head").write_bytes(body + blake3(body).digest(16))


def test_an_unknown_feature_costs_only_its_own_track_or_memory(tmp_path):
    folder, entries = tmp_path / "store", {}
    store = hashlake.open(folder, create=True)
    early = store.upsert([{"id": 0, "vector": [1, 0]}]).commit
    store.track("future").upsert([{"id": id, "vector": [1, id]} for id in range(9000)])
    store.blobs().put("file", b"held by a layer")

    def disguise(registry):
        for kind, name in ("tracks", "future"), ("memories", "/blobs"):
            entries[name] = registry[kind][name]
            registry[kind][name] = {"requires": ["warp"], "novelty": [{"inner": entries[name]}]}

    def reveal(registry):
        for kind, name in ("tracks", "future"), ("memories", "/blobs"):
            assert registry[kind][name]["novelty"] == [{"inner": entries[name]}]
            registry[kind][name] = entries[name]

    edit(folder, disguise)
    store = hashlake.open(folder)
    future = store.track("future")
    for refused in (
        future.info,
        future.compact,
        lambda: future.search([1, 0]),
        lambda: future.upsert([[1, 0]]),
        lambda: future.delete([1]),
    ):
        with pytest.raises(hashlake.UnsupportedError, match=r'"future".*warp'):
            refused()
    with pytest.raises(hashlake.UnsupportedError, match="/blobs"):
        store.blobs().put("another", b"")
    with pytest.raises(hashlake.UnsupportedError, match="warp"):
        store.revert(early)

    store.create_branch("side").upsert([{"id": 1, "vector": [1, 1]}])
    store.upsert([{"id": 2, "vector": [1, 2]}])
    store.merge("side")
    store.delete_branch("side")
    subprocess.run([PROGRAMS / "hashlake", "compact", folder], check=True)
    assert store.gc(grace=0, keep=0).deleted_objects > 0
    assert store.tracks() == ["default", "future"] and len(store.get([0, 1, 2])) == 3

    store.copy(copy := tmp_path / "copy")
    edit(copy, reveal)
    later = hashlake.open(copy)
    assert later.verify().damage == {} and later.track("future").info().rows == 9000
    assert later.blobs().get("file") == b"held by a layer"


def test_renaming_widening_or_dropping_a_column_needs_only_the_manifest(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert([{"id": 0, "vector": [1, 0], "n": 7, "gone": "secret"}])

    def alter(registry):
        shape = registry["tracks"]["default"]["shape"]
        shape["columns"][2:] = [["count", "float64", "n"], ["gone", "int64", "gone 2"]]

    edit(tmp_path, alter)
    store = hashlake.open(tmp_path)
    store.upsert([{"id": 1, "vector": [1, 1], "count": 0.5, "gone": 1}])
    for _ in "before", "after":
        rows = sorted(store.scan(select=["id", "count", "gone"]).to_list(), key=json.dumps)
        assert [list(row.values()) for row in rows] == [[0, 7.0, None], [1, 0.5, 1]]
        read = {id: columns for id, _, columns in second_reader.Store(tmp_path).track().rows()}
        assert read == {0: {"count": 7.0}, 1: {"count": 0.5, "gone": 1}}
        store.compact()

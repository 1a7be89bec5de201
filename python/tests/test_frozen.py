"""Each released format still opens, whole, and can still be written to."""

import json
import shutil

import frozen
import pytest
from bed import ROOT

import hashlake


@pytest.fixture(params=["1"])
def folder(request, tmp_path):
    return shutil.copytree(ROOT / "spec/frozen" / request.param, tmp_path / "frozen")


def kept(folder):
    return json.loads((folder / "answers.json").read_text())


def test_it_verifies_and_gives_the_same_answers(folder):
    store = hashlake.open(folder / "store")
    assert store.verify().damage == {} and store.cartridge("code").validate()["problems"] == []
    assert frozen.answers(folder) == kept(folder)


def test_upkeep_changes_no_answer(folder):
    store = hashlake.open(folder / "store")
    for name in store.tracks():
        store.track(name).compact()
    assert store.compact_memories() > 0
    assert store.gc(grace=0).deleted_objects > 0 and store.verify().damage == {}
    assert frozen.answers(folder) == kept(folder)


@pytest.mark.parametrize("name", frozen.INDEXES)
def test_old_segments_beside_new_ones_answer_as_new_ones_alone(folder, name):
    def answers():
        searches = [{}, {"where": "n < 40"}, {"where": "n in (3, 299, 301)"}]
        return (
            [track.search(frozen.QUERY, exact=True, **it).ids for it in searches],
            [track.count(it.get("where")) for it in searches],
            track.scan(order_by=["n desc", "id"], limit=30).to_arrow().to_pylist(),
        )

    track = hashlake.open(folder / "store", upkeep=False).track(name)
    new = [{"id": id, "vector": [id % 7 - 3, -1, 0.5, id / 99], "n": id} for id in range(280, 320)]
    track.upsert(new, cluster_by="n")
    track.delete([3, 301])
    mixed = answers()
    assert track.search(frozen.QUERY, nprobe=4).ids == mixed[0][0]
    assert track.compact().segments_after == 1 and answers() == mixed


def test_it_takes_writes_and_remembers_its_keys(folder):
    jobs = hashlake.open(folder / "store", track="jobs")
    assert jobs.upsert([[0, 1]], idempotency_key="job 0").repeated
    assert jobs.upsert([[0, 1]], idempotency_key="another").first_id == 66
    assert jobs.merge("trial").commit and len(jobs.track("default").get(["unmerged"])) == 1


def test_the_first_write_raises_its_format_once_and_keeps_its_history(folder, caplog):
    head = (folder / "store/head").read_bytes()
    store = hashlake.open(folder / "store")
    log, tags = list(store.log()), store.tags()
    store.du(), store.verify(), store.copy(folder / "copy"), store.merge("trial", dry_run=True)
    assert (folder / "store/head").read_bytes() == head
    assert hashlake.open(folder / "copy").verify() == store.verify()

    for _ in range(2):
        store.track("new").upsert([[0, 1]])
    assert caplog.text.count("now has format 2") == 1
    assert list(store.log())[2:] == log and store.tags() == tags
    store.revert(log[0].id)
    assert list(store.diff(log[0].id, "main")) == [] and store.verify().damage == {}

"""Copies, recovery and the account of space."""

import pytest

import hashlake


def rows(*ids):
    return [{"id": id, "vector": [1, id]} for id in ids]


def test_a_copy_holds_every_branch_and_sends_only_what_is_new(tmp_path):
    store = hashlake.open(tmp_path / "store", create=True)
    store.upsert(rows(1, 2))
    store.create_branch("side").upsert(rows(3))
    first = store.copy(tmp_path / "copy")
    commit = store.upsert(rows(4)).commit
    second = store.copy(tmp_path / "copy")
    assert second.commit == commit and second.present_objects == first.sent_objects
    for branch, ids in ("main", [1, 2, 4]), ("side", [1, 2, 3]):
        copy = hashlake.open(tmp_path / "copy", branch=branch)
        assert sorted(row["id"] for row in copy.scan()) == ids

    other = hashlake.open(tmp_path / "other", create=True)
    other.upsert(rows(9))
    with pytest.raises(hashlake.Error, match="store"):
        store.copy(tmp_path / "other")
    assert [row["id"] for row in hashlake.open(tmp_path / "other").scan()] == [9]


def test_a_quiet_store_is_recovered_whole(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    commit = store.upsert(rows(1)).commit
    store.create_branch("side")
    store.create_tag("first")
    with pytest.raises(hashlake.InvalidInputError):
        hashlake.recover(tmp_path)

    (tmp_path / "head").unlink()
    with pytest.raises(hashlake.CorruptError, match="recover"):
        hashlake.open(tmp_path, create=True).upsert(rows(2))
    found = hashlake.recover(tmp_path)
    assert (found.commit, found.branches, found.tags) == (commit, ["side"], ["first"])
    assert found.losses == []
    assert [row["id"] for row in hashlake.open(tmp_path).scan()] == [1]


def test_du_counts_each_byte_once(tmp_path):
    store = hashlake.open(tmp_path, create=True)
    store.upsert(rows(*range(500)))
    store.create_branch("side").upsert(rows(*range(500, 1000)))
    held = store.du().branches["side"]
    store.delete_branch("side")
    usage = store.du()
    assert held > 4000 and usage.garbage >= held
    assert usage.live + usage.history + usage.garbage == usage.total
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert usage.total == sum(path.stat().st_size for path in files)

"""Documents and blobs."""

import asyncio
import datetime as dt
import io
import math
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import hashlake


@pytest.fixture
def lake(tmp_path: Path) -> hashlake.Store:
    return hashlake.open(tmp_path / "lake", create=True)


def value_of(documents: hashlake.Documents, key: str, at_event: int | None = None) -> Any:
    document = documents.get(key, at_event=at_event)
    assert document is not None
    return document.value


def test_every_type_comes_back_as_itself(lake: hashlake.Store) -> None:
    documents = lake.documents("m")
    ref = hashlake.Ref(lake.blobs().put("b", b"x").address)
    values = [None, True, -(2**63), 1.0, "東京", b"\0", [1, [2]], {"$bytes": "AAE="}, ref]
    assert documents.put_many((str(n), value) for n, value in enumerate(values)) == 9
    found = [document.value for document in documents.query()]
    assert [(type(it), it) for it in found] == [(type(it), it) for it in values]

    documents.put("other", (np.arange(2), np.float32(0.5), math.inf))
    assert value_of(documents, "other") == [[0, 1], 0.5, math.inf]


def test_history_and_queries(lake: hashlake.Store) -> None:
    users = lake.documents("users")
    first = users.put_many({"a": {"tags": ["x"]}, "b": {"tags": ["y"]}, "c": 3})
    users.put("a", {"tags": ["y"]})
    users.delete("b")

    def keys(**choice: Any) -> str:
        return "".join(document.key for document in users.query(**choice))

    assert (users.get("b"), value_of(users, "b", first)) == (None, {"tags": ["y"]})
    assert (keys(where={"tags.0": "y"}), keys(where={"tags.0": "y"}, at_event=first)) == ("a", "b")
    assert (keys(type="integer"), keys(after="a"), keys(since_event=first)) == ("c", "c", "a")
    assert (keys(order="oldest"), keys(limit=1), users.keys()) == ("ca", "a", ["a", "c"])
    history = users.why("b")
    assert [(write.event, write.operation) for write in history] == [(5, "delete"), (2, "put")]
    assert abs(history[0].time - dt.datetime.now(dt.UTC)) < dt.timedelta(hours=1)
    assert [(it.name, it.kind, it.events) for it in lake.memories()] == [("users", "document", 5)]
    assert pickle.loads(pickle.dumps(users)).keys() == ["a", "c"]
    assert asyncio.run(users.keys.aio("c")) == ["c"]


def test_what_a_document_cannot_hold_is_refused(lake: hashlake.Store) -> None:
    loop: list[Any] = []
    loop.append(loop)
    for value, cause in [(loop, "nested"), (2**63, "64"), (hashlake.Ref("x"), "address")]:
        with pytest.raises(hashlake.InvalidInputError, match=cause):
            lake.documents("m").put_many({"good": 1, "bad": value})
    for other in [{1: 2}, dt.date.today(), object()]:
        with pytest.raises(TypeError):
            lake.documents("m").put("k", other)
    assert lake.memories() == []


def test_a_transaction_lands_whole_or_not_at_all(lake: hashlake.Store) -> None:
    def write(transaction: hashlake.Transaction, n: int) -> None:
        transaction.upsert([{"id": n, "vector": [1, n]}])
        transaction.put_document("m", "k", n)
        transaction.put_blob("b", bytearray([n]))

    with lake.transaction() as landed:
        write(landed, 1)
    abandoned = lake.transaction()
    write(abandoned, 2)
    abandoned.abandon()

    assert landed.written is not None
    assert landed.written.events["m"] == 1
    assert (lake.info().rows, value_of(lake.documents("m"), "k")) == (1, 1)
    assert lake.blobs().get("b") == b"\1"


def test_blobs_come_from_bytes_paths_and_files(lake: hashlake.Store, tmp_path: Path) -> None:
    blobs, content = lake.blobs(), np.random.default_rng(0).bytes(700_000)
    (tmp_path / "f").write_bytes(content)
    stored = [blobs.put("a", io.BytesIO(content)), blobs.put("b", tmp_path / "f")]
    assert stored == blobs.list()
    assert {(it.size, it.address) for it in stored} == {(700_000, stored[0].address)}
    assert blobs.get("b", -5) == content[-5:]
    assert b"".join(blobs.open("a").stream(3)) == content[3:]
    assert (blobs.delete("a"), blobs.delete("a")) == (True, False)

    with pytest.raises(hashlake.NotFoundError, match="no blob"):
        blobs.get("a")
    with pytest.raises(hashlake.Error, match="must give bytes"):
        blobs.put("text", io.StringIO("text"))  # type: ignore[arg-type]


def test_a_blob_is_a_file_that_other_libraries_can_read(lake: hashlake.Store) -> None:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("inner.txt", "hello")
    lake.blobs().put("archive.zip", packed.getbuffer())
    with lake.blobs().open("archive.zip") as file, zipfile.ZipFile(file) as archive:
        assert archive.read("inner.txt") == b"hello"

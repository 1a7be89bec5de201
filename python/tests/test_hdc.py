"""Hyperdimensional memory."""

import asyncio
import pickle
from pathlib import Path

import numpy as np
import pytest

import hashlake
from hashlake import hdc


@pytest.fixture(params=["store", "sqlite"])
def memory(request: pytest.FixtureRequest, tmp_path: Path) -> hdc.Hdc:
    if request.param == "sqlite":
        return hdc.open_sqlite(tmp_path / "m.db", "m", create=True)
    return hashlake.open(tmp_path / "store", create=True).hdc("m")


def test_items_come_back_whole(memory: hdc.Hdc) -> None:
    fields: dict[str, hdc.Scalar] = {"n": 2**63, "x": 0.1, "ok": True, "no": None, "who": "O'Neil"}
    item = memory.put("key", b"\xff\0", tags="one", metadata=fields)
    assert (item.value, item.tags, item.metadata) == (b"\xff\0", ["one"], fields)
    memory.put("key", "other")
    assert memory.recall("key", metadata={"who": "O'Neil"}) == [
        hdc.Match(item=item, similarity=1.0)
    ]
    assert asyncio.run(memory.recall.aio(item.key, tags=["one"]))[0].item == item
    assert pickle.loads(pickle.dumps(memory)).get(item.id) == pickle.loads(pickle.dumps(item))
    assert [memory.delete(item.id), memory.delete(item.id)] == [True, False]


def test_embeddings_are_recalled_by_angle(memory: hdc.Hdc) -> None:
    vectors = np.random.default_rng(0).normal(size=(20, 16))
    ids = memory.put_many({"key": vector, "value": ""} for vector in vectors)
    found = memory.recall_many(3 * vectors + 0.1, k=1)
    assert [matches[0].item.id for matches in found] == ids


def test_a_record_is_recalled_by_one_of_its_fields(memory: hdc.Hdc) -> None:
    memory.create(dimension=2048)
    name, city, ada, oslo = map(memory.encode, ["name", "city", "Ada", "Oslo"])
    record = hdc.bundle([name.bind(ada), city.bind(oslo)])
    memory.put(record, "Ada, of Oslo")
    assert memory.recall(city.bind(oslo), min_similarity=0.7)[0].item.value == b"Ada, of Oslo"
    assert record.unbind(name).similarity(ada) > 0.7
    assert hdc.Hypervector(bytes(ada.permute(5)), 2048).permute(-5) == ada


def test_recorded_recalls_drive_consolidation(memory: hdc.Hdc) -> None:
    assert memory.create(text_encoder="words", window=50, compression_level=None)
    assert not memory.create(**memory.info().settings)
    memory.put_many([{"key": "harbour pilot", "value": ""}, {"key": "harbour dues", "value": ""}])
    memory.recall_many(["harbour"] * 3)
    assert memory.consolidate(pull_threshold=2).pairs_pulled == 0
    assert memory.record() == 3
    assert memory.consolidate().pairs_pulled == 0
    report = memory.consolidate(pull_threshold=2)
    assert (report.pairs_pulled, report.bits_flipped) == (1, 200)


def test_each_kind_of_error_has_its_exception(memory: hdc.Hdc, tmp_path: Path) -> None:
    memory.create(value_cap=4)
    memory.put([1, 2], "four")
    with pytest.raises(hdc.ValueTooLargeError):
        memory.put("key", "five!")
    with pytest.raises(hdc.DimensionMismatchError):
        memory.recall([1, 2, 3])
    with pytest.raises(hdc.NotFoundError):
        memory.get("nobody")
    with pytest.raises(hashlake.InvalidInputError, match="finite"):
        memory.put("key", "", metadata={"x": float("nan")})
    with pytest.raises(hashlake.InvalidInputError, match="not a text encoder"):
        memory.create(text_encoder="sentences")

    file = tmp_path / "m.kmf"
    assert memory.export_kmf(file, "draft") == memory.import_kmf(file) == 1
    whole = file.read_bytes()
    file.write_bytes(whole[:-1])
    with pytest.raises(hdc.CorruptSnapshotError):
        memory.import_kmf(file)
    file.write_bytes(whole.replace(b"0.1.0", b"2.0.0", 1))
    with pytest.raises(hdc.UnsupportedSpecVersionError):
        memory.import_kmf(file)


def test_a_transaction_writes_rows_and_items_together() -> None:
    store = hashlake.open("memory://", create=True)
    store.hdc("m").put("old", "", id="old")
    with store.transaction() as transaction:
        transaction.upsert([{"id": 1, "vector": [1, 0]}])
        made = transaction.put_hdc("m", "new", "value")
        transaction.delete_hdc("m", "old")
        assert store.hdc("m").get("old").id == "old"
    assert (store.hdc("m").get(made).value, store.hdc("m").info().items) == (b"value", 1)
    assert store.info().rows == 1

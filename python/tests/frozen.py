"""Makes a frozen store, and asks it the questions whose answers are kept beside it.

PYTHONPATH=python python python/tests/frozen.py spec/frozen/VERSION
"""

import dataclasses
import datetime as dt
import json
import sys
import zlib
from decimal import Decimal
from pathlib import Path

import numpy as np

import hashlake
import hashlake.hdc

INDEXES = {
    "ivf": {"index": "ivf", "cells": 4, "keywords": "note"},
    "ivf-dot": {"index": "ivf", "cells": 4, "metric": "dot", "replicate_probes": 1},
    "imi-l2": {"index": "imi", "cells": 4, "metric": "l2"},
    "lsh": {"index": "lsh", "cells": 4, "tables": 2},
}
WORDS = ["pager", "cache", "btree", "eviction", "café", "東京都"]
QUERY = [0.5, -1.0, 0.25, 2.0]
EVERY_TYPE = {
    "flag": True,
    "count": -7,
    "share": 0.25,
    "name": "O'Neil",
    "raw": b"\x00\xff",
    "day": dt.date(2026, 3, 1),
    "seen": dt.datetime(2026, 3, 1, 9, 30, tzinfo=dt.UTC),
    "clock": dt.time(9, 30),
    "span": dt.timedelta(seconds=90),
    "price": Decimal("9.99"),
    "tags": ["a", None],
    "sizes": [1, 2],
    "place": {"city": "Oslo", "floor": 3},
}


def make(folder):
    store = hashlake.open(folder / "store", create=True, author="frozen")
    make_tracks(store)
    make_memories(store, folder)
    # Enough keys that the older ones leave the head.
    for job in range(66):
        store.track("jobs").upsert([[1.0, job]], idempotency_key=f"job {job}")
    store.gc(keep=0, grace=0)

    store.create_tag("v1")
    trial = store.create_branch("trial")
    trial.upsert({"id": "tried", "vector": [0, 0, 1, 1]}, message="try a row")
    trial.documents("users").put("ada", {"theme": "blue"})
    store.delete(["gone"], message="delete a row")
    store.merge("trial")
    trial.upsert({"id": "unmerged", "vector": [1, 0, 0, 1]})
    (folder / "answers.json").write_text(json.dumps(answers(folder), indent=1) + "\n")


def make_tracks(store):
    rows = [
        {"id": "full", "vector": [1, 0, 0, 0], **EVERY_TYPE},
        {"id": "large", "vector": [0, 1, 0, 0], "raw": b"large " * 3_000},
        {"id": "gone", "vector": [0, 0, 1, 0]},
    ]
    store.upsert(rows, time="seen")
    vectors = np.random.default_rng(1).normal(size=(300, 4)).round(2)
    notes = [f"{WORDS[n % 6]} {WORDS[n // 6 % 6]}" for n in range(300)]
    for name, options in INDEXES.items():
        store.track(name).upsert({"vector": vectors, "note": notes, "n": range(300)}, **options)
    store.track("ivf").reindex()
    # So many ids that they are resolved into a bitmap.
    store.track("ivf").delete(range(290, 9_000))
    store.track("ivf").upsert({"id": 7, "vector": QUERY, "note": "eviction", "late": 1.5})


def make_memories(store, folder):
    users = store.documents("users")
    users.put_many({f"user:{n}": {"n": n, "raw": b"\x01", "list": [0.5, None]} for n in range(9)})
    users.put("ada", {"theme": "dark"})
    users.delete("user:3")

    blob = store.blobs().put("notes/hello.txt", b"hello, lake")
    store.blobs().put("notes/long.txt", b"long " * 5_000)
    users.put("file", hashlake.Ref(blob.address))

    sqlite = hashlake.hdc.open_sqlite(folder / "facts.sqlite", "facts", create=True)
    for facts in (sqlite, store.hdc("facts")):
        facts.create(dimension=1024, text_encoder="words")
        facts.put("harbour pilot", "channel 12", id="pilot", tags=["sea"], metadata={"year": 1987})
        facts.put_many({"key": it, "value": it, "id": it} for it in ["harbour dues", "lighthouse"])
        facts.recall_many(["harbour"] * 3, 2)
        facts.record()
        assert facts.consolidate(pull_threshold=2, cold_days=0).archived == 1
    for dialect in ("reference", "draft"):
        facts.export_kmf(folder / f"{dialect}.kmf", dialect=dialect)

    code = store.cartridge("code")
    files = [{"id": f"file:{it}", "type": "file", "text": f"page {it}"} for it in WORDS]
    ada = {"id": "person:ada", "type": "person", "attributes": {"team": "core"}}
    code.apply([{"op": "create_entity", **it} for it in [*files, ada]], message="first files")
    edge = {"op": "add_relationship", "source": "person:ada", "type": "changed", "weight": 0.5}
    code.apply([{**edge, "target": it["id"]} for it in files[:3]])
    store.compact_memories()
    code.apply([{"op": "update_entity", "id": "person:ada", "attributes": {"team": "docs"}}])

    graph = store.track("imi-l2").neural("taste")
    graph.build({"neural": {"gnn_hidden_dim": 4, "gnn_heads": 1, "hnsw_m": 4}})
    graph.learn([{"vector": QUERY, "relevant": graph.search(QUERY).ids[3:4]}])
    for rank, times in enumerate([64, 32, 8]):
        graph.search([np.roll(QUERY, rank)] * times, k=5)
    graph.retier()
    graph.publish()


def answers(folder):
    """What the store holds, as JSON. It may only ever be added to."""
    store = hashlake.open(folder / "store")
    users, code = store.documents("users"), store.cartridge("code")
    sqlite = hashlake.hdc.open_sqlite(folder / "facts.sqlite", "facts")
    imported = hashlake.open("memory://", create=True)
    for dialect in ("reference", "draft"):
        imported.hdc(dialect).import_kmf(folder / f"{dialect}.kmf")
    homes = [store.hdc("facts"), sqlite, imported.hdc("reference"), imported.hdc("draft")]
    graph = store.neural("taste")
    ivf = store.track("ivf")
    return plain(
        {
            "rows": {name: digest(store.track(name)) for name in store.tracks()},
            "every type": store.get(["full"], select=[*EVERY_TYPE, "_time"]).to_list(),
            "hits": {name: store.track(name).search(QUERY, 3, nprobe=4).ids for name in INDEXES},
            "filtered": ivf.search(QUERY, 3, where="n < 50 AND note LIKE 'c%'").ids,
            "keywords": ivf.search(keywords="eviction 東京", k=3).scores,
            "log": [(it.id, it.author, it.message, it.merged) for it in store.log()][:3],
            "tag": sorted(it["id"] for it in store.at("v1").scan(["id"])),
            "branch": sorted(it["id"] for it in store.branch("trial").scan(["id"])),
            "documents": [(it.key, it.value, it.event) for it in users.query()],
            "why": [it.event for it in users.why("ada")],
            "blobs": {
                it.name: zlib.crc32(store.blobs().get(it.name)) for it in store.blobs().list()
            },
            "recalls": [recalls(it) for it in homes],
            "topics": [(it["id"], it["score"]) for it in code.search('"page cache" OR evict*')],
            "walk": sorted(it["id"] for it in code.walk("person:ada")),
            "teams": [it.get("person:ada")["attributes"] for it in (code.as_of(1), code)],
            "neural": [graph.search(QUERY, 5, mode=it).ids for it in ("vector", "neural")],
            "tiers": [(it.tier, it.rows) for it in graph.info().tiers],
        }
    )


def digest(track):
    rows = sorted(repr(sorted(plain(row).items())) for row in track.scan())
    return len(rows), zlib.crc32("\n".join(rows).encode())


def recalls(memory):
    matches = (memory.recall(cue, 1)[0] for cue in ("pilot", "lighthouse"))
    return [(it.item.id, it.item.value, it.item.tags, it.similarity) for it in matches]


def plain(value):
    if dataclasses.is_dataclass(value):
        return plain(dataclasses.asdict(value))
    if isinstance(value, dict):
        return {name: plain(it) for name, it in value.items()}
    if isinstance(value, list | tuple):
        return [plain(it) for it in value]
    if isinstance(value, float):
        return round(value, 4)
    return value if isinstance(value, str | int | None) else str(value)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    make(Path(sys.argv[1]))

"""Writes, searches and reads an old commit, with no other library: `python quickstart.py STORE`."""

import sys

import hashlake

store = hashlake.open(sys.argv[1] if len(sys.argv) > 1 else "memory://", create=True)
first = store.upsert(
    [
        {"id": "east", "vector": [1.0, 0.0], "lang": "en"},
        {"id": "north", "vector": [0.0, 1.0], "lang": "en"},
        {"id": "nord", "vector": [0.1, 1.0], "lang": "fr"},
    ]
)
print(store.search([0.2, 0.9], k=1, where="lang = ?", params=["en"]))

store.delete(["north"])
print(store.info().rows, "rows now, and", store.at(first.commit).info().rows, "before")

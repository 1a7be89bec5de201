"""An AWS Lambda function that searches the store at `HASHLAKE_STORE`.

An event is `{"vector": [0.1, 0.9], "k": 5}`. The reply lists each hit's id and score.
"""

import os
from typing import Any

import hashlake

# Every call shares this handle, and with it the cache and the connections.
store = hashlake.open(os.environ["HASHLAKE_STORE"], staleness=10)


def search(event: dict[str, Any], context: object) -> dict[str, Any]:
    hits = store.search(event["vector"], k=event.get("k", 10))
    found = [{"id": id, "score": score} for id, score in zip(hits.ids, hits.scores, strict=True)]
    return {"hits": found, "requests": hits.cost.requests}

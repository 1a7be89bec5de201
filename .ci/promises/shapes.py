"""The fields of JSON values, and their types."""

from collections.abc import Iterator
from typing import Any

TYPES = {bool: "a boolean", int: "a number", float: "a number", str: "a string"}
TYPES |= {list: "an array", dict: "an object"}


def fields(subject: str, values: list[Any], path: str = "") -> Iterator[str]:
    """Describes values that stand in the same place, with paths as `jq` writes them."""
    kinds = {TYPES[type(it)] for it in values if it is not None} or {"null"}
    if values:
        yield f"{subject}: {path or '.'} is {' or '.join(sorted(kinds))}"
    if items := [item for it in values if isinstance(it, list) for item in it]:
        yield from fields(subject, items, f"{path or '.'}[]")
    objects = [it for it in values if isinstance(it, dict)]
    for key in {key for it in objects for key in it}:
        yield from fields(subject, [it[key] for it in objects if key in it], f"{path}.{key}")

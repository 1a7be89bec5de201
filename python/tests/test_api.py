"""python/api.txt lists what the package promises. After adding to it, run with UPDATE_DOCS=1."""

import dataclasses
import importlib
import inspect
import os
import typing

from bed import ROOT

MODULES = ["hashlake", "hashlake.hdc", "hashlake.langchain", "hashlake.neural", "hashlake.ray"]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("hashlake")


def signature(function):
    """The names, kinds and defaults of its arguments, and the keys of its `**options`."""
    given = inspect.signature(function).parameters.values()
    bare = [it if it.kind == it.VAR_KEYWORD else it.replace(annotation=it.empty) for it in given]
    return str(inspect.Signature(bare)).replace("'Unpack[", "").replace("]'", "")


def describe(name, value):
    if typing.is_typeddict(value):
        yield from (f"{name}[{key!r}]" for key in value.__annotations__)
    elif inspect.isclass(value) and is_ours(value):
        bases = [it.__name__ for it in value.__bases__ if issubclass(it, Exception)]
        yield f"class {name}({', '.join(bases)})".removesuffix("()")
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{it.name}" for it in dataclasses.fields(value))
        for owner in filter(is_ours, value.__mro__):
            for member in (it for it in vars(owner) if not it.startswith("_")):
                yield from describe(f"{name}.{member}", getattr(value, member))
    else:
        yield name + signature(value) if callable(value) else name


def test_the_snapshot_is_current():
    lines = set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            lines.update(describe(f"{module.__name__}.{name}", getattr(module, name)))
    current, path = sorted(lines, key=lambda it: it.removeprefix("class ")), ROOT / "python/api.txt"
    if os.environ.get("UPDATE_DOCS"):
        path.write_text("\n".join(current) + "\n")
    assert path.read_text().splitlines() == current

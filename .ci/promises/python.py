"""What the Python package promises, found by introspection."""

import dataclasses
import dis
import importlib
import inspect
import re
import typing
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

MODULES = ["hashlake", "hashlake.hdc", "hashlake.langchain", "hashlake.neural", "hashlake.ray"]
# The special methods that a program uses. Others come and go with the version of Python.
SPECIAL = re.compile(
    r"__(a?enter|a?exit|a?iter|a?next|await|len|getitem|contains|bool|bytes|call|eq|hash|repr"
    r"|copy|deepcopy|array|arrow_c_\w+)__|_repr_html_"
)


def package() -> Iterator[str]:
    for module in map(importlib.import_module, MODULES):
        for name in [*module.__all__, *filter("__version__".__eq__, vars(module))]:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def describe(name: str, value: Any) -> Iterator[str]:
    if typing.is_typeddict(value):
        yield f"{name}: dict"
        yield from _keys(name, "the key ", value)
    elif inspect.isclass(value) and _is_ours(value):
        yield from _class(name, value)
    elif inspect.isroutine(value) or hasattr(value, "aio"):
        yield from _function(name, value)
    else:
        yield f"{name}: attribute"


def _class(name: str, cls: Any) -> Iterator[str]:
    yield f"{name}: class"
    ours = list(filter(_is_ours, cls.__mro__))
    for base in {it for owner in ours for it in owner.__bases__} - {object}:
        if issubclass(base, Exception) or not _is_ours(base):
            yield f"{name}: subclasses {base.__name__}"
    yield from _construction(name, cls)
    for at, field in enumerate(getattr(cls, "__match_args__", ()), 1):
        yield f"{name}: matches {field} at position {at}"
    for member in {it for owner in ours for it in _members(owner)}:
        if not member.startswith("_"):
            yield from describe(f"{name}.{member}", getattr(cls, member, None))
        elif SPECIAL.fullmatch(member) and getattr(cls, member):
            yield f"{name}: has {member}"


def _members(cls: Any) -> Iterator[str]:
    """What it defines, declares, or sets on `self` as it is made."""
    yield from [*vars(cls), *inspect.get_annotations(cls)]
    if inspect.isfunction(init := vars(cls).get("__init__")):
        yield from (it.argval for it in dis.get_instructions(init) if it.opname == "STORE_ATTR")


def _construction(name: str, cls: Any) -> Iterator[str]:
    dataclasses.is_dataclass(cls)  # Asking gives a record an `__init__` that names its fields.
    init = cls.__init__
    if not inspect.isfunction(init):
        if getattr(cls, "__text_signature__", None):
            yield from _arguments(name, cls)
    # Only the package makes the classes that wrap a handle or a native object.
    elif _is_ours(init) and not re.search("Handle|[nN]ative", str(init.__annotations__)):
        yield from _arguments(name, init)


def _function(name: str, function: Any) -> Iterator[str]:
    yield f"{name}: {'coroutine' if inspect.iscoroutinefunction(function) else 'function'}"
    if hasattr(function, "aio"):
        yield f"{name}: has .aio"
    yield from _arguments(name, function)
    for result in _parts(_hints(function).get("return")):
        if inspect.isclass(result) and _is_ours(result) and not typing.is_typeddict(result):
            yield f"{name}: returns {result.__name__}"


def _arguments(name: str, function: Any) -> Iterator[str]:
    hints, given = _hints(function), inspect.signature(function).parameters.values()
    for at, it in enumerate((it for it in given if it.name != "self"), 1):
        hint = hints.get(it.name)
        if it.kind == it.VAR_KEYWORD and typing.get_origin(hint) is typing.Unpack:
            yield from _keys(name, "", typing.get_args(hint)[0])
        elif it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD):
            yield f"{name}: takes any {it.kind.description} arguments"
        else:
            if it.kind != it.POSITIONAL_ONLY:
                yield f"{name}: takes {it.name}"
            if it.kind != it.KEYWORD_ONLY:
                yield f"{name}: argument {at} is {it.name}"
            if it.default is it.empty:
                yield f"{name}: requires {it.name}"
            else:
                yield f"{name}: {it.name} defaults to {it.default!r}"
            yield from _values(name, it.name, hint)


def _keys(name: str, prefix: str, keys: Any) -> Iterator[str]:
    # `__required_keys__` misses a `NotRequired` in an annotation that is kept as a string.
    for key, hint in typing.get_type_hints(keys, include_extras=True).items():
        yield f"{name}: takes {prefix}{key}"
        mark = typing.get_origin(hint)
        if mark is typing.Required or (
            key in keys.__required_keys__ and mark is not typing.NotRequired
        ):
            yield f"{name}: requires {prefix}{key}"
        yield from _values(name, prefix + key, hint)


def _values(name: str, argument: str, hint: Any) -> Iterator[str]:
    for part in _parts(hint):
        if typing.get_origin(part) is typing.Literal:
            yield from (f"{name}: {argument} accepts {it!r}" for it in typing.get_args(part))
        elif typing.is_typeddict(part):
            yield from _keys(name, f"{argument}.", part)


def _hints(function: Any) -> dict[str, Any]:
    function = inspect.unwrap(getattr(function, "__func__", function))
    if not inspect.isfunction(function):
        return {}
    # Modules import some of the package's classes only for the type checker.
    names: dict[str, Any] = {}
    for module in map(importlib.import_module, reversed(MODULES)):
        names |= {it: getattr(module, it) for it in module.__all__}
    hints = {}
    for name, hint in function.__annotations__.items():
        with suppress(NameError):  # Such as pandas, which has no choices or keys to list.
            hints[name] = eval(hint, names | function.__globals__) if type(hint) is str else hint
    return hints


def _parts(hint: Any) -> Iterator[Any]:
    yield hint
    for argument in typing.get_args(hint):
        yield from _parts(argument)


def _is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).startswith("hashlake")

"""Conversions that are simpler in Python than Rust: times, decimals, other libraries' scalars."""

import datetime as dt
import sys
from collections.abc import Callable, Mapping, Set
from enum import Enum
from typing import Any

from hashlake._errors import InvalidInputError

_EPOCH = dt.datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=dt.UTC)
_TICK = dt.timedelta(microseconds=1)
_PLAIN = (type(None), bool, int, float, str, bytes, list, tuple, dict)


def is_a(value: object, module: str, name: str) -> bool:
    """`isinstance` without an import: if the module is not loaded, the answer must be False."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def simplify(value: Any) -> tuple[str, Any]:
    """A kind that the native module knows, and the value as that kind. Times are microseconds."""
    if isinstance(value, _PLAIN):
        return "plain", value
    if type(value).__name__ in ("NAType", "NaTType"):
        return "plain", None
    match value:
        case dt.datetime() if value.utcoffset() is None:
            return "naive", (value - _EPOCH) // _TICK
        case dt.datetime():
            return "instant", (value - _UTC_EPOCH) // _TICK
        case dt.date():
            return "date", (value - _EPOCH.date()) // _TICK
        case dt.time() if value.tzinfo is None:
            return "time", (dt.datetime.combine(_EPOCH, value) - _EPOCH) // _TICK
        case dt.timedelta():
            return "duration", value // _TICK
        case bytearray() | memoryview():
            return "plain", bytes(value)
        case Enum():
            return simplify(value.value)
        case Mapping():
            return "plain", dict(value)
        case Set() | range():
            return "plain", list(value)
    if is_a(value, "decimal", "Decimal"):
        if not value.is_finite() or abs(value.adjusted()) > 76:
            raise InvalidInputError(f"the Decimal {value} cannot be stored")
        return "decimal", f"{value:f}"
    if is_a(value, "uuid", "UUID") or is_a(value, "pathlib", "PurePath"):
        return "plain", str(value)
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m") and (
        "[ns]" in str(value.dtype)
    ):
        # NumPy would give nanoseconds as bare integers.
        value = value.astype(str(value.dtype).replace("[ns]", "[us]"))
    for method in ("tolist", "to_pylist", "to_list", "as_py"):
        if hasattr(value, method) and type(simpler := getattr(value, method)()) is not type(value):
            return simplify(simpler)
    raise TypeError(f"a value of type {type(value).__name__} cannot be stored")


def from_ticks(
    kind: str, ticks: list[int | None], nanoseconds: int, zone: str | None
) -> list[object]:
    """Converts Arrow's ticks, each `nanoseconds` long, to Python's dates, times or durations."""
    tzinfo = _zone(zone) if zone else None
    makers: dict[str, Callable[[dt.timedelta], object]] = {
        "datetimes": lambda it: (_UTC_EPOCH + it).astimezone(tzinfo) if tzinfo else _EPOCH + it,
        "dates": lambda it: (_EPOCH + it).date(),
        "times": lambda it: (_EPOCH + it).time(),
        "durations": lambda it: it,
    }
    make = makers[kind]
    try:
        return [None if it is None else make(it * nanoseconds // 1000 * _TICK) for it in ticks]
    except OverflowError:
        raise InvalidInputError(f"some {kind} are out of Python's range: use to_arrow()") from None


def _zone(name: str) -> dt.tzinfo | None:
    if name == "UTC":
        return dt.UTC
    if name[0] in "+-":
        return dt.time.fromisoformat(f"00:00{name}").tzinfo
    from zoneinfo import ZoneInfo

    return ZoneInfo(name)

"""columns.md, for text, numbers and times."""

import struct

from second_reader.objects import Cursor, unzigzag

NUMBERS = {
    "bool": "?",
    "int32": "<i",
    "int64": "<q",
    "uint64": "<Q",
    "float32": "<f",
    "float64": "<d",
    "timestamp": "<q",
}
SHORTEST_CUT = 24


def value(type, data):
    """A value of any other type is left as its bytes."""
    if form := NUMBERS.get(type.partition("[")[0]):
        return struct.unpack(form, data)[0]
    return data.decode() if "utf8" in type and "<" not in type else data


def key(value):
    if isinstance(value, float):
        bits = struct.unpack("<q", struct.pack("<d", value + 0.0))[0]
        return 2**63 - 1 if value != value else bits ^ (2**63 - 1 if bits < 0 else 0)
    return value.encode() if isinstance(value, str) else value


class Bounds:
    def __init__(self, data):
        cursor = Cursor(data)
        flags, count = cursor.byte(), cursor.varint()
        keys = [cursor.frame() for _ in range(2 * count)]
        cursor.finish()
        if not flags & 2:
            keys = [unzigzag(int.from_bytes(it, "little")) for it in keys]
        self.has_nulls, self.ranges = bool(flags & 1), list(zip(keys[::2], keys[1::2], strict=True))

    def __contains__(self, value):
        if value is None:
            return self.has_nulls
        own = key(value)

        def is_within(most):
            may_be_cut = isinstance(most, bytes) and len(most) >= SHORTEST_CUT
            return own <= most or (may_be_cut and own.startswith(most))

        return any(least <= own and is_within(most) for least, most in self.ranges)

"""objects.md: addresses, building blocks and bundles."""

import base64
from pathlib import Path
from typing import NamedTuple

import zstandard
from blake3 import blake3


def checked(data, digest):
    assert blake3(data).digest(len(digest)) == digest, "the bytes do not match their hash"
    return data


def decompress(frame):
    return zstandard.decompress(frame, 1 << 26)


def unzigzag(number):
    return number >> 1 ^ -(number & 1)


class Extent(NamedTuple):
    pack: int
    offset: int
    length: int
    checksum: bytes

    @property
    def end(self):
        return self.offset + self.length


class Cursor:
    """Reads building blocks, one after another."""

    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, count):
        self.at += count
        assert self.at <= len(self.data), "the bytes end too soon"
        return self.data[self.at - count : self.at]

    def rest(self):
        return self.take(len(self.data) - self.at)

    def finish(self):
        assert not self.rest(), "some bytes are left over"

    def byte(self):
        return self.take(1)[0]

    def u32(self):
        return int.from_bytes(self.take(4), "little")

    def varint(self):
        value = shift = 0
        while (byte := self.byte()) & 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    def frame(self):
        size = self.varint() if self.at < len(self.data) else 0
        return self.take(size - 1) if size else None

    def packed(self, count):
        width = self.byte()
        bits = int.from_bytes(self.take(-(-count * width // 8)), "little")
        return [bits >> at * width & (1 << width) - 1 for at in range(count)]

    def ids(self, text, count):
        if text:
            return [self.take(size).decode() for size in self.packed(count)]
        least = unzigzag(self.varint())
        return [least + distance for distance in self.packed(count)]

    def extent(self):
        return Extent(self.varint(), self.varint(), self.varint(), self.take(16))


class Objects:
    """The objects of the store in a folder."""

    def __init__(self, folder):
        self.folder = Path(folder) / "objects"

    def path(self, address, stamp):
        name = base64.b32encode(address).decode().lower().rstrip("=")
        return self.folder / f"{name}.{stamp}"

    def whole(self, stored):
        address, stamp, _, _ = stored
        return checked(self.path(address, stamp).read_bytes(), address[1:])


class Bundle:
    def __init__(self, objects, stored, freed):
        _, stamp, _, packs = stored
        self.inline, self.freed = objects.whole(stored), freed
        listed = len(self.inline) - 4 - 36 * packs
        hashes = (self.inline[listed + 36 * at :][:32] for at in range(packs))
        self.packs = {n: objects.path(b"\x1e" + it, stamp) for n, it in enumerate(hashes, 1)}
        self.root = self.inline[listed - int.from_bytes(self.inline[-4:], "little") : listed]

    def read(self, extent):
        pack, offset, length, checksum = extent
        assert pack not in self.freed, "a freed pack must not be read"
        if pack == 0:
            return checked(self.inline[offset : offset + length], checksum)
        with self.packs[pack].open("rb") as file:
            file.seek(offset)
            return checked(file.read(length), checksum)

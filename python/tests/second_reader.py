"""Reads a store in a folder as spec/ describes it. It shares no code with hashlake.

It probes inverted files under cosine, and reads every row group under any other index.
"""

import base64
import struct
from pathlib import Path

import cbor2
import numpy as np
import zstandard
from blake3 import blake3
from pyroaring import BitMap

NUMBERS = {"bool": "?", "int32": "<i", "int64": "<q", "float32": "<f", "float64": "<d"}


def checked(data, digest):
    assert blake3(data).digest(len(digest)) == digest, "the bytes do not match their hash"
    return data


class Cursor:
    """objects.md, "Building blocks"."""

    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, count):
        self.at += count
        return self.data[self.at - count : self.at]

    def varint(self):
        value = shift = 0
        while (byte := self.take(1)[0]) & 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    def frame(self):
        size = self.varint() if self.at < len(self.data) else 0
        return self.take(size - 1) if size else None

    def packed(self, count):
        width = self.take(1)[0]
        bits = int.from_bytes(self.take(-(-count * width // 8)), "little")
        return [bits >> at * width & (1 << width) - 1 for at in range(count)]

    def ids(self, text, count):
        if text:
            return [self.take(size).decode() for size in self.packed(count)]
        least = self.varint()
        return [(least >> 1 ^ -(least & 1)) + distance for distance in self.packed(count)]

    def id_list(self):
        return self.ids(self.take(1)[0], self.varint())

    def extent(self):
        return self.varint(), self.varint(), self.varint(), self.take(16)


class Segment:
    """segments.md."""

    def __init__(self, store, entry):
        self.store, self.entry = store, entry
        address, self.stamp, _, packs = entry["stored"]
        self.inline = store.object(address, self.stamp)
        listed = len(self.inline) - 4 - 36 * packs
        self.packs = [self.inline[listed + 36 * at :][:32] for at in range(packs)]
        root = self.inline[listed - int.from_bytes(self.inline[-4:], "little") : listed]
        assert root[0] in (1, 2)
        self.root = cbor2.loads(root[1:])

    def read(self, pack, offset, length, checksum):
        if pack == 0:
            return checked(self.inline[offset : offset + length], checksum)
        with self.store.path(b"\x1e" + self.packs[pack - 1], self.stamp).open("rb") as file:
            file.seek(offset)
            return checked(file.read(length), checksum)

    def id(self, stored):
        first = self.entry["base"][2]
        return stored if first is None else stored + first

    def named(self, columns, values):
        """The values of a record that are set, by the names that the track gives their ids."""
        types = dict(zip(self.root.get("columns", []), self.root.get("types", []), strict=False))
        for id, data in values.items():
            if id in columns and data is not None:
                name, type = columns[id]
                found = value(types.get(id, type), data)
                yield name, float(found) if type.startswith("float") else found

    def written_ids(self):
        """The ids of its rows and of its tombstones."""
        index = Cursor(self.read(*self.root["ids"]))
        for _ in index.id_list():
            page = zstandard.decompress(self.read(*index.extent()), 1 << 26)
            yield from map(self.id, Cursor(page).id_list())

    def row_groups(self):
        for _, _, extent in self.root.get("directory", []):
            page, cell = Cursor(self.read(*extent)), 0
            count, position = page.varint(), page.varint()
            for _ in range(count):
                cell, rows, block = cell + page.varint(), page.varint(), page.extent()
                pack, offset, _ = page.varint(), page.varint(), page.varint()
                yield cell, position, block, pack, offset
                position += rows

    def rows(self, block, pack, offset):
        block = Cursor(self.read(*block))
        flags, rows, dim, in_page = block.take(1)[0], block.varint(), block.varint(), block.varint()
        if flags & 1:
            bits, width = block.take(1)[0], -(-dim // 64) * 64
            block.take(4 * width + rows * (bits * width // 8 + (6 if bits > 1 else 4)))
        ids = iter(block.ids(flags & 2, rows))
        pages = [(block.varint(), block.take(16)) for _ in range(0, rows, in_page)]
        large = offset + sum(length for length, _ in pages)
        for length, checksum in pages:
            page, offset = Cursor(self.read(pack, offset, length, checksum)), offset + length
            count, _ = struct.unpack("<II", page.take(8))
            vectors = np.frombuffer(page.take(4 * count * dim), "<f4").reshape(count, dim)
            records = [Cursor(page.take(size)) for size in np.diff([0, *page.packed(count)])]
            values = [[it.frame() for _ in self.root.get("columns", [])] for it in records]
            for _ in range(page.varint()):
                row, column, skip, size = (page.varint() for _ in range(4))
                values[row][column] = self.read(pack, large + skip, size, page.take(16))
            for vector, own in zip(vectors, values, strict=True):
                columns = dict(zip(self.root.get("columns", []), own, strict=True))
                yield self.id(next(ids)), vector, columns


class Store:
    """timeline.md and tracks.md."""

    def __init__(self, folder):
        self.folder = Path(folder)
        sealed = (self.folder / "head").read_bytes()
        head = cbor2.loads(checked(sealed[:-16], sealed[-16:]))
        manifest = cbor2.loads(head["manifest"])
        assert {head["format"], manifest["format"]} <= {1, 2}
        self.tracks = manifest["registry"]["tracks"]

    def path(self, address, stamp):
        name = base64.b32encode(address).decode().lower().rstrip("=")
        return self.folder / "objects" / f"{name}.{stamp}"

    def object(self, address, stamp, *_):
        return checked(self.path(address, stamp).read_bytes(), address[1:])

    def probes(self, track, segment, query):
        """The cells that reach a recall of 0.95, or None for all."""
        for index in track.get("indexes", []):
            table = index["tables"][0]
            if (table[0], index["algorithm"]) == (segment.entry.get("index"), "dreamdb.ivf-cosine"):
                centroids = cbor2.loads(self.object(*table))["params"]["centroids"]
                centroids = np.frombuffer(centroids, "<f4").reshape(-1, len(query))
                order = np.argsort(-score("cosine", centroids, query), kind="stable")
                for probes, recall, _ in segment.root.get("curve", []):
                    if recall >= 1 - 0.68 * 0.05:
                        return set(order[:probes].tolist())
        return None

    def rows(self, name="default", near=None):
        """Each live row's id, vector and columns: of all cells, or those that a query probes."""
        track = self.tracks[name]
        assert "requires" not in track, "it requires features that format 2 does not define"
        columns = {it[2] if it[2:] else it[0]: it[:2] for it in track["shape"]["columns"]}
        segments = [Segment(self, entry) for entry in track["segments"]]
        for segment in segments:
            entry, hidden, replaced = segment.entry, BitMap(), set()
            if "hidden" in entry:
                hidden = BitMap.deserialize(self.object(*entry["hidden"]["stored"]))
            for later in segments:
                first, last = later.entry["span"]
                if first > entry["span"][1] and last > entry["resolved"]:
                    replaced.update(later.written_ids())
            cells = None if near is None else self.probes(track, segment, near)
            for cell, first, *row_group in segment.row_groups():
                rows = segment.rows(*row_group) if cells is None or cell in cells else []
                for position, (id, vector, values) in enumerate(rows, first):
                    if position not in hidden and id not in replaced:
                        yield id, vector, dict(segment.named(columns, values))

    def search(self, query, k=10, name="default"):
        ids, vectors, columns = zip(*self.rows(name, query), strict=True)
        scores = score(self.tracks[name]["shape"]["metric"], np.array(vectors), np.array(query))
        best = np.argsort(-scores, kind="stable")[:k]
        return [{"_score": float(scores[at]), "id": ids[at], **columns[at]} for at in best]


def score(metric, rows, query):
    if metric == "l2":
        return -((rows - query) ** 2).sum(axis=1)
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(query) if metric == "cosine" else 1
    return rows @ query / lengths


def value(type, data):
    """columns.md, for text and numbers. Any other value is left as its bytes."""
    if type in NUMBERS:
        return struct.unpack(NUMBERS[type], data)[0]
    return data.decode() if "utf8" in type and "<" not in type else data

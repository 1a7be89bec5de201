"""segments.md. It skips the codes, so a query scores every row of the cells that it probes."""

from functools import cache
from typing import NamedTuple

import cbor2
import numpy as np

from second_reader.objects import Bundle, Cursor, Extent, decompress


class Listed(NamedTuple):
    """A directory's entry: a row group or a list."""

    cell: int
    first: int
    rows: int
    block: Extent
    pack: int
    offset: int


class Place(NamedTuple):
    """What a block or a list says of one row."""

    position: int
    id: int | str
    page: Extent
    row: int
    # The offset from which the page's large values are counted.
    large: int


class Segment:
    def __init__(self, objects, entry):
        self.entry, self.bundle = entry, Bundle(objects, entry["stored"], entry.get("freed", []))
        self.format, self.root = self.bundle.root[0], cbor2.loads(self.bundle.root[1:])
        assert self.format == (1 if "format1" in entry else 2)
        if self.format == 1 and self.root["rows"]:
            curve = {name: it for name, it in self.root.items() if name == "curve" and it}
            self.root["vectors"] = [{"column": entry["format1"][0], **curve}]
        self.vectors = {it["column"]: it for it in self.root.get("vectors", [])}
        self.page = cache(self.page)

    def open(self, extent):
        return Cursor(self.bundle.read(extent))

    def id(self, stored):
        first = self.entry["base"][2]
        return stored if first is None else stored + first

    def written_ids(self):
        """The ids of its rows and of its tombstones."""
        index = self.open(self.root["ids"])
        for _ in index.ids(index.byte(), index.varint()):
            page = Cursor(decompress(self.bundle.read(index.extent())))
            yield from map(self.id, page.ids(page.byte(), page.varint()))

    def directory(self, fences):
        for _, _, extent in fences:
            page, cell = self.open(extent), 0
            count, first = page.varint(), page.varint()
            for _ in range(count):
                cell, rows, block = cell + page.varint(), page.varint(), page.extent()
                pack, offset, _ = page.varint(), page.varint(), page.varint()
                yield Listed(cell, first, rows, block, pack, offset)
                first += rows

    def places(self, fences, cells=None):
        """The rows of a directory's blocks or lists: all, or those of some cells."""
        for listed in self.directory(fences):
            if cells is None or listed.cell in cells:
                yield from self.block(listed)

    def block(self, listed):
        block = self.open(listed.block)
        flags, rows, dim = block.byte(), block.varint(), block.varint()
        in_page = None if flags & 4 else block.varint()
        if flags & 1:
            bits, width = block.byte(), -(-dim // 64) * 64
            block.take(4 * width + rows * (bits * width // 8 + (6 if bits > 1 else 4)))
        ids = map(self.id, block.ids(flags & 2, rows))
        where = list_pages(block, rows) if flags & 4 else self.run_pages(block, listed, in_page)
        places = [Place(at, id, *page) for id, (at, *page) in zip(ids, where, strict=True)]
        block.finish()
        return places

    def run_pages(self, block, listed, in_page):
        pages, offset = [], listed.offset
        for _ in range(0, listed.rows, in_page):
            pages.append(Extent(listed.pack, offset, block.varint(), block.take(16)))
            offset = pages[-1].end
        for row in range(listed.rows):
            page = pages[row // in_page]
            yield listed.first + row, page, row % in_page, offset if self.format == 1 else page.end

    def row(self, place):
        """A row's vectors and the bytes of its other values, by column id, without the nulls."""
        return self.page(place.page, place.large)[place.row]

    def page(self, extent, large):
        page, columns = self.open(extent), self.root["columns"]
        if count := page.u32():
            sections = [floats(page, "<f4", count, page.u32())]
        else:
            count = page.varint()
            sections = [section(page, count) for _ in range(page.varint())]
        records = [Cursor(page.take(size)) for size in np.diff([0, *page.packed(count)])]
        values = [[record.frame() for _ in columns] for record in records]
        for _ in range(page.varint()):
            row, column = page.varint(), page.varint()
            skip = page.varint() if self.format == 1 else page.u32()
            at = Extent(extent.pack, large + skip, page.varint(), page.take(16))
            values[row][column] = self.bundle.read(at)
        page.finish()
        return [
            (present(self.vectors, (it[row] for it in sections)), present(columns, values[row]))
            for row in range(count)
        ]

    def list_numbers(self, column):
        """By position, the number of each row's list, from 1, or 0 if it lacks the vector."""
        directory = self.open(self.vectors[column]["numbers"])
        for _ in range(directory.varint()):
            assert directory.byte() == 1
            stripe = self.open(directory.extent())
            directory.take(directory.varint())
            rows = stripe.varint()
            yield from Cursor(decompress(stripe.rest())).packed(rows)


def list_pages(block, rows):
    first = 0
    for entry in block.packed(rows):
        if entry & 1:
            first, page = first + block.varint(), block.extent()
        yield first + (entry >> 1), page, entry >> 1, page.end


def section(page, count):
    """One vector column of a page, with None for each row that lacks it."""
    flags, dim = page.byte(), page.varint()
    has = page.packed(count) if flags & 2 else [1] * count
    vectors = iter(floats(page, "<f2" if flags & 1 else "<f4", sum(has), dim))
    return [next(vectors) if it else None for it in has]


def floats(page, form, count, dim):
    data = page.take(np.dtype(form).itemsize * count * dim)
    return np.frombuffer(data, form).reshape(count, dim).astype(np.float32)


def present(names, values):
    return {name: it for name, it in zip(names, values, strict=True) if it is not None}

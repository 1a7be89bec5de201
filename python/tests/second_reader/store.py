"""timeline.md: from the head to the tracks at the tip of `main`."""

from pathlib import Path

import cbor2

from second_reader.objects import Objects, checked, decompress
from second_reader.track import Track, from_format1


class Store:
    def __init__(self, folder):
        sealed = (Path(folder) / "head").read_bytes()
        head = cbor2.loads(checked(sealed[:-16], sealed[-16:]))
        manifest = cbor2.loads(head["manifest"])
        assert {head["format"], manifest["format"]} <= {1, 2}
        self.objects, registry = Objects(folder), manifest["registry"]
        self.inline, (self.pages, _) = registry.get("tracks", {}), registry.get("paged", ([], []))
        if manifest["format"] == 1:
            self.inline = {name: from_format1(track) for name, track in self.inline.items()}

    def page(self, start, count, stored):
        entries = dict(cbor2.loads(decompress(self.objects.whole(stored))))
        assert len(entries) == count and min(entries) >= start
        return entries

    def names(self):
        return sorted([*self.inline, *(name for page in self.pages for name in self.page(*page))])

    def track(self, name="default"):
        if name in self.inline:
            return Track(self.objects, self.inline[name])
        # The order of code points is also that of their UTF-8 bytes.
        page = [page for page in self.pages if page[0] <= name][-1]
        return Track(self.objects, cbor2.loads(self.page(*page)[name]))

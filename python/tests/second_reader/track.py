"""tracks.md. It probes inverted files under cosine, and reads every cell of any other index."""

import cbor2
import numpy as np
from pyroaring import BitMap

from second_reader.columns import value
from second_reader.segment import Segment


class Track:
    def __init__(self, objects, stored):
        assert "requires" not in stored, "it requires features that format 2 does not define"
        self.objects, self.indexes, shape = objects, stored.get("indexes", []), stored["shape"]
        self.columns = {it[2] if it[2:] else it[0]: it[:2] for it in shape["columns"]}
        self.metrics = {it["name"]: it["metric"] for it in shape.get("vectors", [])}
        self.segments = [Segment(objects, entry) for entry in stored["segments"]]

    def live(self, segment, places):
        entry, hidden, shadowed = segment.entry, BitMap(), set()
        if "hidden" in entry:
            hidden = BitMap.deserialize(self.objects.whole(entry["hidden"]["stored"]))
        for later in self.segments:
            first, last = later.entry["span"]
            if first > entry["span"][1] and last > entry["resolved"]:
                shadowed.update(later.written_ids())
        return (it for it in places if it.position not in hidden and it.id not in shadowed)

    def row(self, segment, place):
        """A row's id, its vectors and its other values, by the names that the track gives them."""
        vectors, stored = segment.row(place)
        types = dict(zip(segment.root["columns"], segment.root.get("types", []), strict=False))
        values = {}
        for id in stored.keys() & self.columns.keys():
            name, type = self.columns[id]
            found = value(types.get(id, type), stored[id])
            values[name] = float(found) if type.startswith("float") else found
        return place.id, {self.columns[id][0]: it for id, it in vectors.items()}, values

    def rows(self):
        for segment in self.segments:
            for place in self.live(segment, segment.places(segment.root["directory"])):
                yield self.row(segment, place)

    def candidates(self, query, using):
        """The live rows with that vector, in the cells that a query probes."""
        column = next(id for id, (name, _) in self.columns.items() if name == using)
        for segment in self.segments:
            if vectors := segment.vectors.get(column):
                fences = vectors.get("lists", vectors.get("in_order", segment.root["directory"]))
                places = segment.places(fences, self.probes(segment, column, query))
                rows = (self.row(segment, place) for place in self.live(segment, places))
                yield from (row for row in rows if using in row[1])

    def probes(self, segment, column, query):
        """The cells that reach a recall of 0.95, or None for all."""
        wanted = column, segment.entry.get("indexes", {}).get(column), "dreamdb.ivf-cosine"
        for index in self.indexes:
            table = index["tables"][0]
            if (index["column"], table[0], index["algorithm"]) == wanted:
                centroids = cbor2.loads(self.objects.whole(table))["params"]["centroids"]
                centroids = np.frombuffer(centroids, "<f4").reshape(-1, len(query))
                order = np.argsort(-score("cosine", centroids, query), kind="stable")
                for probes, recall, _ in segment.vectors[column].get("curve", []):
                    if recall >= 1 - 0.68 * 0.05:
                        return set(order[:probes].tolist())
        return None

    def search(self, query, k=10, using=None):
        """The ids of the best rows in order, and their scores."""
        using = using or next(iter(self.metrics))
        ids, vectors, _ = zip(*self.candidates(query, using), strict=True)
        rows = np.array([it[using] for it in vectors])
        scores = score(self.metrics[using], rows, np.array(query))
        return {ids[at]: float(scores[at]) for at in np.argsort(-scores, kind="stable")[:k]}


def from_format1(track):
    shape = track["shape"]
    name = shape["vector"]
    shape["vectors"] = [{"name": name, "metric": shape["metric"]}]
    for index in track.get("indexes", []):
        index["column"] = name
    for entry in track["segments"]:
        entry["format1"] = [name, shape["dim"]]
        if "index" in entry:
            entry["indexes"] = {name: entry["index"]}
    return track


def score(metric, rows, query):
    if metric == "l2":
        return -((rows - query) ** 2).sum(axis=1)
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(query) if metric == "cosine" else 1
    return rows @ query / lengths

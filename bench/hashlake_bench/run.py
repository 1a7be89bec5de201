"""What a suite is given: the test bed, one data set, and the systems that the user chose."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass

from hashlake_bench import systems
from hashlake_bench.datasets import Dataset
from hashlake_bench.results import Section
from hashlake_bench.rig import Rig
from hashlake_bench.stores import Store
from hashlake_bench.systems import Layout, System

_PLAIN = Layout()


@dataclass(frozen=True)
class Run:
    rig: Rig
    data: Dataset
    chosen: tuple[str, ...]
    fresh: bool

    def among(self, *names: str) -> Iterator[str]:
        """Those of the named systems that this run includes."""
        return (name for name in names if name in self.chosen)

    def section(self, topic: str) -> Section:
        rows, dim = self.data.base.shape
        return Section(f"{topic} on {self.data.name}: {rows:,} x {dim}")

    def store(self, name: str, layout: Layout = _PLAIN) -> Store:
        """The system's cached store of the data set, which is ingested if missing or stale."""
        place = self.rig.place(f"{name}/{self.data.name}/{layout.label}")
        return Store(self.rig, systems.named(name)(place, self.data), layout)

    def scratch(self, name: str) -> System:
        """The system, under a new and empty prefix of the bucket."""
        place = self.rig.place(f"scratch/{uuid.uuid4().hex}")
        return systems.named(name)(place, self.data)

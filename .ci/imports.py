"""Checks that imports run one way in the SDK and in the track engine.

A module may use only those that come before it in its crate's order. The track engine's read side
may not depend on a runtime, on files or on the connector.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ORDERS = {
    "sdk": "sentence layers transaction history store distributed memory spatial "
    "blocking files face",
    "engine/track": "host cpu budget progress embed read table search scan get info prefetch "
    "store compare write upkeep merge distributed",
}
NATIVE = {"hashlake-connector", "hashlake-timeline", "memmap2", "tempfile", "tokio"}


def first_names(paths: str) -> Iterator[str]:
    """The first segment of each path in `a::b` or in `{a::{b, c}, d}`."""
    flat = paths.removeprefix("{")
    while (fewer := re.sub(r"\{[^{}]*\}", "", flat)) != flat:
        flat = fewer
    yield from re.findall(r"(?:^|,)\s*(\w+)", flat)


def upward(crate: str, order: list[str]) -> Iterator[str]:
    source = ROOT / crate / "src"
    homes = {module: module for module in order}
    for module, names in re.findall(r"pub use (\w+)::([^;]*);", (source / "lib.rs").read_text()):
        if module in order:
            homes |= dict.fromkeys(re.findall(r"\w+", names), module) | {m: m for m in order}
    for path in sorted(set(source.rglob("*.rs")) - {source / "lib.rs"}):
        own = path.relative_to(source).parts[0].removesuffix(".rs")
        code = re.sub(r"//.*", "", path.read_text())
        for paths in re.findall(r"(?<!\$)\bcrate::(\{[^;]*\}|\w+)", code):
            for name in first_names(paths):
                if name in homes and order.index(homes[name]) > order.index(own):
                    yield f"{path.relative_to(ROOT)} uses {name}, from the later `{homes[name]}`"


def native_dependencies() -> Iterator[str]:
    tree = "cargo tree --locked -p hashlake-track --edges normal --prefix none"
    lines = subprocess.check_output(tree.split(), cwd=ROOT, text=True).splitlines()
    for name in sorted(NATIVE & {line.split()[0] for line in lines}):
        yield f"the track engine's read side depends on {name}"


def main() -> int:
    faults = [fault for crate, order in ORDERS.items() for fault in upward(crate, order.split())]
    faults += native_dependencies()
    print(*faults, sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())

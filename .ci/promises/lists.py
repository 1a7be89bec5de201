"""The rule that compares today's promises with the last release's.

A promise is one line, `SUBJECT: fact`. A fact that starts with `requires` is a demand on the
program, such as an argument with no default, so it may be dropped but not added.
"""

import os
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CURRENT = {"rust": "sdk/api.txt", "python": "python/api.txt", "command": "cli/api.txt"}


def breaks(released: Iterable[str], current: Iterable[str]) -> list[str]:
    old, new = set(released), set(current)
    subjects = {_subject(line) for line in old}
    gone = (line for line in old - new if not _is_demand(line))
    demands = (line for line in new - old if _is_demand(line) and _subject(line) in subjects)
    return sorted([*(f"gone: {it}" for it in gone), *(f"new demand: {it}" for it in demands)])


def check(name: str, promises: Iterable[str], root: Path = ROOT) -> None:
    """Fails on a break, or if the current list is stale. UPDATE_DOCS=1 mends only the second."""
    lines, path = _kept(name, promises, root), root / CURRENT[name]
    if os.environ.get("UPDATE_DOCS"):
        _write(path, lines)
    if stale := sorted(lines ^ set(_read(path))):
        raise AssertionError("\n".join([f"{CURRENT[name]} is stale: set UPDATE_DOCS=1", *stale]))


def release(root: Path = ROOT) -> None:
    """Makes the current lists the released ones, unless one of them has a break."""
    lists = {name: _kept(name, _read(root / path), root) for name, path in CURRENT.items()}
    for name, lines in lists.items():
        _write(_released(name, root), lines)


def _kept(name: str, promises: Iterable[str], root: Path) -> set[str]:
    lines = set(promises)
    if broken := breaks(_read(_released(name, root)), lines):
        raise AssertionError("\n".join([f"this breaks spec/released/{name}.txt:", *broken]))
    return lines


def _released(name: str, root: Path) -> Path:
    return root / f"spec/released/{name}.txt"


def _subject(line: str) -> str:
    return line.partition(": ")[0]


def _is_demand(line: str) -> bool:
    return line.partition(": ")[2].startswith("requires ")


def _read(path: Path) -> list[str]:
    return path.read_text().splitlines()


def _write(path: Path, lines: set[str]) -> None:
    ordered = sorted(lines, key=lambda line: line.partition(": "))
    path.write_text("".join(f"{line}\n" for line in ordered))

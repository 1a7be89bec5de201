"""Checks sdk/api.txt, the list of what the Rust crate promises, against rustdoc's pages.

The pages are used because they show the items that the crate re-exports from internal ones.
After adding to the API, run this with UPDATE_DOCS=1.
"""

import difflib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from bs4 import BeautifulSoup, Tag

ROOT = Path(__file__).resolve().parents[1]
PAGES = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "doc/hashlake"
SNAPSHOT = ROOT / "sdk/api.txt"
PARTS = [
    "pre.item-decl",
    "#implementations-list h4.code-header",
    "#trait-implementations-list h3.code-header",
    "#synthetic-implementations-list h3.code-header",
]
# Which of these a type has is up to the compiler's version.
UNPROMISED = re.compile(r"\b(Freeze|\w*Unpin|\w*UnwindSafe|StructuralPartialEq) for ")


def text(tag: Tag) -> str:
    for ornament in tag.select("summary, a.tooltip"):
        ornament.decompose()
    for block in tag.select("div"):
        block.insert_before(" ")
    spaced = " ".join(tag.get_text().split())
    return spaced.replace("( ", "(").replace(", )", ")")


def items() -> Iterator[str]:
    for path in sorted(PAGES.rglob("*.*.html")):
        name = "::".join([*path.relative_to(PAGES).parts[:-1], path.name.split(".")[1]])
        page = BeautifulSoup(path.read_text(), "html.parser")
        lines = (text(tag) for part in PARTS for tag in sorted(page.select(part), key=text))
        yield from (f"{name}: {line}\n" for line in lines if not UNPROMISED.search(line))


def main() -> int:
    shutil.rmtree(PAGES, ignore_errors=True)
    # With an example, the dependencies have the features that clippy has checked them with.
    build = "cargo doc --locked --workspace --no-deps --lib --example blobs"
    subprocess.run(build.split(), cwd=ROOT, check=True)
    current = list(items())
    if os.environ.get("UPDATE_DOCS"):
        SNAPSHOT.write_text("".join(current))
    changes = list(difflib.unified_diff(SNAPSHOT.read_text().splitlines(True), current, n=0))
    if changes:
        print("".join(changes), "sdk/api.txt is stale. A line may be added, but none may go.")
    return 1 if changes else 0


if __name__ == "__main__":
    sys.exit(main())

"""Checks what the Rust crate promises against sdk/api.txt and the last release.

After adding to the API, run this with UPDATE_DOCS=1.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from promises import lists, rust

PAGES = Path(os.environ.get("CARGO_TARGET_DIR", lists.ROOT / "target")) / "doc/hashlake"


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    # With an example, the dependencies have the features that clippy has checked them with.
    build = "cargo doc --locked --workspace --no-deps --lib --example blobs"
    subprocess.run(build.split(), cwd=lists.ROOT, check=True)
    features = rust.features((lists.ROOT / "sdk/Cargo.toml").read_text())
    try:
        lists.check("rust", [*features, *rust.items(PAGES)])
    except AssertionError as failure:
        sys.exit(str(failure))


if __name__ == "__main__":
    main()

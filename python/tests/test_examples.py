"""The examples run, and print what they should."""

import re

from bed import ROOT, python

RUN = "import runpy, sys; del sys.argv[0]; runpy.run_path(sys.argv[0])"


def test_quickstart(url: str) -> None:
    lines = python(RUN, ROOT / "examples/python/quickstart.py", url).splitlines()
    assert lines[3].split()[2:] == ["north", "en"]
    assert lines[4] == "2 rows now, and 3 before"


def test_join() -> None:
    joined, counted = python(RUN, ROOT / "examples/python/join.py").splitlines()
    assert joined.startswith("[(7, 70), (") and counted == "[('en', 50), ('fr', 50)]"


def test_the_manual(url: str) -> None:
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    assert len(blocks) >= 5
    python("\n".join(blocks).replace("s3://bucket", url))


def test_the_neural_page(url: str) -> None:
    page = (ROOT / "docs/neural.md").read_text()
    example = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
    assert python(f"{example}print(index.info().trained)".replace("s3://bucket", url)) == "True"

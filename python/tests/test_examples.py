"""The examples run, and print what they should."""

from bed import ROOT, python

RUN = "import runpy, sys; del sys.argv[0]; runpy.run_path(sys.argv[0])"


def test_quickstart(url: str) -> None:
    lines = python(RUN, ROOT / "examples/python/quickstart.py", url).splitlines()
    assert lines[3].split()[2:] == ["north", "en"]
    assert lines[4] == "2 rows now, and 3 before"


def test_join() -> None:
    joined, counted = python(RUN, ROOT / "examples/python/join.py").splitlines()
    assert joined.startswith("[(7, 70), (") and counted == "[('en', 50), ('fr', 50)]"

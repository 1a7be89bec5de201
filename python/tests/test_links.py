"""What the Markdown pages point to exists: their relative links, and the paths that they quote."""

import re
import subprocess

import pytest
from bed import ROOT

LISTING = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
FILES = subprocess.check_output(LISTING, cwd=ROOT, text=True).splitlines()
PAGES = [file for file in FILES if file.endswith(".md") and not (ROOT / file).is_symlink()]
FOLDERS = {file.split("/")[0] for file in FILES if "/" in file}


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    links = re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(ROOT / page)))
    assert [link for link in links if not leads_somewhere(ROOT / page, link)] == []


@pytest.mark.parametrize("page", PAGES)
def test_paths(page):
    """A path starts with a folder of the root, or ends in the name of a source file."""
    quoted = (code.split()[0] for code in re.findall(r"`(\S[^`]*)`", prose(ROOT / page)))
    paths = [it for it in quoted if re.fullmatch(r"[a-z.][\w.-]*/[a-z0-9_./-]*(\w+\.\w+)?", it)]
    ours = [it for it in paths if it.split("/")[0] in FOLDERS or it.endswith((".rs", ".py"))]
    # A page may give a path from the folder that it is describing, so any file's may end with it.
    missing = [it for it in ours if not any(f"/{it.rstrip('/')}/" in f"/{file}/" for file in FILES)]
    assert missing == []

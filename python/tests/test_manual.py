"""The manual's examples run as they are written, among files with the names that they use."""

import csv
import json
import os
import re
import shutil
import subprocess

import pytest
from bed import PROGRAMS, ROOT, python, vectors

import hashlake

PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
TUTORIAL = PAGES.pop("tutorial")
WORDS = ["page cache eviction", "the pager", "reset a password", "slow reads"]
OPENING = """
import hashlake
store = hashlake.open("s3://bucket/opened", create=True)
store.upsert({"id": "a", "vector": [1, 0], "lang": "en", "author": "O'Neil", "body": "A note."})
vector, summarise = [1, 0], str.lower
"""
PREPARING = """
hashlake ingest seed notes.csv --embed body
for file in export.csv rows.jsonl.gz notes.parquet new.parquet queries.npy more/rows.csv \
    bucket/dump/part-0.parquet; do
    mkdir -p "$(dirname $file)" && hashlake scan seed -o $file
done
printf 'id,photo,title\\nmug,1 0 0,1 0\\ncup,0 1 0,0 1\\n' > items.csv
hashlake ingest items items.csv --vector photo --vector title
hashlake scan items -o items.parquet
echo report > q3.pdf
printf '[neural]\\ngnn_hidden_dim = 8\\ngnn_layers = 1\\ngnn_heads = 1\\nepochs = 1\\n' > small.toml
"""


def blocks(page, *languages):
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    """Its lines that run hashlake, but for `follow`, which never ends."""
    lines = "".join(blocks(page, "sh", "console")).replace("\\\n", "").splitlines()
    ours = re.compile(r"(^|\| )hashlake (?!follow)")
    return list(filter(ours.search, (line.removeprefix("$ ") for line in lines)))


def shell(script, folder):
    env = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-exo", "pipefail", "-c", script]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    with (folder / "notes.csv").open("w") as file:
        rows = csv.writer(file)
        rows.writerow(["id", "text", "body", "title", "lang", "created", "user", "author", "year"])
        for id, words in zip([7, 17, 42, 99], WORDS, strict=True):
            rows.writerow([id, words, words, "A note", "en", "2024-06-01", f"u{id}", "Ada", 2024])
    shell(PREPARING, folder)

    taught = hashlake.open(folder / "taught", create=True)
    taught.upsert(vectors(40, 384))
    with (folder / "clicks.jsonl").open("w") as file:
        for query in vectors(12, 384, seed=1):
            even = [id for id in taught.search(query, 20).ids if id % 2 == 0]
            print(json.dumps({"vector": query.tolist(), "relevant": even}), file=file)
    return folder


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if commands(page)])
def test_commands(page, prepared, tmp_path):
    folder = shutil.copytree(prepared, tmp_path / "folder")
    if page != "README":
        for store in ("lake", "STORE", "bucket/notes"):
            shutil.copytree(folder / ("taught" if page == "neural" else "seed"), folder / store)
    script = "\n".join(commands(page)).replace("s3://bucket", "bucket")
    # A build that is not optimised takes minutes to train the default network.
    script = script.replace("neural build", "neural build --config small.toml")
    shell(script.replace("path/to/repository", f"'{ROOT}'"), folder)


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if blocks(page, "python")])
def test_python(page, url):
    python("\n".join([OPENING, *blocks(page, "python")]).replace("s3://bucket", url))


def best_hit(output):
    return re.findall(r"^\d\.\d+ +(\S+)", output, re.MULTILINE)[:1]


def test_tutorial(url, tmp_path, monkeypatch):
    """Its steps run in order, and each query's best hit is the one that the page shows."""
    monkeypatch.chdir(tmp_path)
    making, *steps = re.findall(r"```(python|console)\n(.*?)```", TUTORIAL, re.DOTALL)
    python(making[1])

    # A build that is not optimised embeds two rows a second, so keep a sample and the rows shown.
    file = tmp_path / "functions.csv"
    lines = enumerate(file.read_text().splitlines(keepends=True))
    file.write_text("".join(it for n, it in lines if n % 10 == 0 or it.split(",")[0] in TUTORIAL))

    for language, block in steps:
        if language == "python":
            python(block)
        for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
            printed = shell(command.replace("s3://bucket", url), tmp_path)
            assert best_hit(printed) == best_hit(shown), command
            assert ("vectors from" in printed) == ("vectors from" in shown), command

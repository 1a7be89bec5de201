"""The checks of promises fail on a break, and pass on growth. Each case edits a small sample."""

import subprocess
import sys
from types import ModuleType

import pytest

from promises import flags, lists, output, python, rust

BREAKS, GROWS = True, False


def cases(table):
    return pytest.mark.parametrize(("breaks", "old", "new"), table)


def edited(sample, old, new):
    assert old in sample
    return sample.replace(old, new)


CRATE = """
#[derive(Clone)] pub struct Error(u8);
pub type Result<T, E = Error> = std::result::Result<T, E>;
pub mod other { pub struct Error(u8); }
mod private { pub struct Error(u8); }
pub const MAX: usize = 1 << 4;
pub const NAME: &str = "a";
pub enum Metric { Cosine, Scaled(f32) }
#[non_exhaustive] pub enum Stage { Placing, #[non_exhaustive] Rows { count: u64 } }
pub struct Probe<'a> { pub key: &'a str }
#[non_exhaustive] pub struct Cost { pub reads: u64 }
pub trait Embed: Send { fn model(&self) -> &str; fn dim(&self) -> u8 { 0 } }
pub struct Store(u8);
impl Store {
    pub const fn new() -> Self { loop {} }
    pub async fn open(mut self, url: &str, (a, b): (u8, u8)) -> Result<Self> { loop {} }
    pub fn probe(&self, probe: Probe, _: &(dyn Embed + Sync)) -> Probe<'_> { loop {} }
    pub fn ids(ids: impl IntoIterator<Item: Into<Cost>>) {}
    pub fn each<F: Fn(u8) -> u8 + Send, T>(f: F, t: T) where T: Copy {}
    pub fn sized(&self) -> impl ExactSizeIterator<Item = u8> + Send { 0..1 }
    pub fn owned(&self) -> impl Iterator<Item = u8> + use<> { 0..1 }
    pub fn cause(cause: Box<dyn std::error::Error + Send + Sync>) {}
}
impl Iterator for Store { type Item = u8; fn next(&mut self) -> Option<Self::Item> { None } }
"""
RUST = [
    (GROWS, "pub reads: u64", "pub writes: u64, pub reads: u64"),
    (GROWS, "Placing,", "Copying, Placing,"),
    (GROWS, "count: u64", "count: u64, bytes: u64"),
    (GROWS, "fn model(&self) -> &str;", 'fn model(&self) -> &str { "" } fn more(&self) {}'),
    (GROWS, "url: &str", "place: &str"),
    (GROWS, "1 << 4", "32"),
    (GROWS, "pub struct Store(u8);", "pub struct Store { n: u8 } pub enum New { One }"),
    (BREAKS, "pub fn ids", "pub fn keys"),
    (BREAKS, "Into<Cost>", "Into<Store>"),
    (BREAKS, "url: &str, (a, b): (u8, u8)", "(a, b): (u8, u8), url: &str"),
    (BREAKS, "pub async fn", "pub fn"),
    (BREAKS, "const fn", "fn"),
    (BREAKS, "Result<Self>", "Result<Self, other::Error>"),
    (BREAKS, "Result<Self>", "Result<Self, private::Error>"),
    (BREAKS, "T: Copy", "T: Copy + Send"),
    (BREAKS, "pub reads: u64", "pub reads: u32"),
    (BREAKS, "Placing,", ""),
    (BREAKS, "Cosine,", "Cosine, Dot,"),
    (BREAKS, "Scaled(f32)", "Scaled(f32, f32)"),
    (BREAKS, "pub enum Metric", "#[non_exhaustive] pub enum Metric"),
    (BREAKS, "pub key: &'a str", "pub key: &'a str, pub count: u8"),
    (BREAKS, "pub key: &'a str", "pub key: &'a str, hidden: u8"),
    (BREAKS, "-> u8 { 0 }", "-> u8;"),
    (BREAKS, "Embed: Send", "Embed: Send + Sync"),
    (BREAKS, "#[derive(Clone)]", ""),
    (BREAKS, "Store(u8)", "Store(std::rc::Rc<u8>)"),
    (BREAKS, "Item = u8", "Item = u16"),
    (BREAKS, "MAX: usize", "MAX: u32"),
]


def documented(folder, source, *options):
    command = ["rustdoc", "-", "--edition=2024", "--crate-name=hashlake", *options]
    subprocess.run(command, input=source, text=True, cwd=folder, check=True)
    return set(rust.items(folder / "doc/hashlake"))


@pytest.fixture(scope="module")
def crates(tmp_path_factory):
    """The promises of each edit. One crate has them all as modules, since rustdoc is slow."""
    edits = [("", ""), *(case[1:] for case in RUST)]
    modules = (f"pub mod v{at} {{ {edited(CRATE, *it)} }}" for at, it in enumerate(edits))

    lines = documented(tmp_path_factory.mktemp("crates"), "".join(modules))
    return {
        edit: {it.replace(f"v{at}::", "") for it in lines if it.startswith(f"v{at}::")}
        for at, edit in enumerate(edits)
    }


@cases(RUST)
def test_rust(crates, breaks, old, new):
    assert bool(lists.breaks(crates["", ""], crates[old, new])) == breaks


def test_rust_items_may_move_to_another_crate_and_take_other_names_there(crates, tmp_path):
    command = ["rustc", "-", "--edition=2024", "--crate-name=inner", "--crate-type=lib"]
    source = "#![allow(warnings)]" + CRATE.replace("Store", "Handle")
    subprocess.run([*command, "--emit=metadata"], input=source, text=True, cwd=tmp_path, check=True)
    names = "Error, Result, other, MAX, NAME, Metric, Stage, Probe, Cost, Embed, Handle as Store"
    moved = documented(tmp_path, f"pub use inner::{{{names}}};", "--extern=inner=libinner.rmeta")
    assert moved == crates["", ""]


MODULE = """
from __future__ import annotations
from typing import Literal, NotRequired, TypedDict, Unpack
from hashlake._operation import operation
from hashlake._record import Record

class Follow(TypedDict):
    since: NotRequired[str]
class Hit(Record):
    __match_args__ = ("id",)
    id: int
class Missing(LookupError): ...
class Store:
    def __init__(self, url): self.url = url
    def __enter__(self): ...
    @operation
    async def walk(self, id, k=3, *, way: Literal["in", "out"] = "in", **it: Unpack[Follow]): ...
    def best(self) -> Hit: ...
"""


def package(source, monkeypatch):
    monkeypatch.setitem(sys.modules, "hashlake_sample", module := ModuleType("hashlake_sample"))
    exec(source, vars(module))
    names = ["Hit", "Missing", "Store"]
    return [line for name in names for line in python.describe(name, getattr(module, name))]


@cases(
    [
        (GROWS, "k=3, *,", "k=3, depth=1, *, more=None,"),
        (GROWS, "k=3, *,", "k=3,"),
        (GROWS, "self, id,", "self, id=None,"),
        (GROWS, '"out"]', '"out", "both"]'),
        (GROWS, "    since:", "    until: NotRequired[str]\n    since:"),
        (GROWS, "id: int", "id: int\n    score: float = 0"),
        (BREAKS, "def walk", "def run"),
        (BREAKS, "@operation\n    async ", ""),
        (BREAKS, "self, id,", "self, key,"),
        (BREAKS, "k=3", "k=4"),
        (BREAKS, "k=3", "depth=1, k=3"),
        (BREAKS, "k=3, *,", "*, k=3,"),
        (BREAKS, "*,", "*, depth,"),
        (BREAKS, ', "out"]', "]"),
        (BREAKS, "since:", "after:"),
        (BREAKS, "NotRequired[str]", "str"),
        (BREAKS, "id: int", "id: int\n    score: float"),
        (BREAKS, '("id",)', "()"),
        (BREAKS, "__enter__", "_enter"),
        (BREAKS, "self.url", "self._url"),
        (BREAKS, "(LookupError)", "(Exception)"),
        (BREAKS, "-> Hit", "-> dict"),
    ]
)
def test_python(monkeypatch, breaks, old, new):
    after = package(edited(MODULE, old, new), monkeypatch)
    assert bool(lists.breaks(package(MODULE, monkeypatch), after)) == breaks


HELP = """Compare two revisions

Usage: hashlake diff [OPTIONS] <FROM> [TO]...

Arguments:
  <FROM>   A commit
  [TO]...  Others

Options:
  -n, --limit <N>     Only this many [default: 10]
      --side <SIDE>   Whose rows [default: the older one] [possible values: ours, theirs]
      --cache <DIR>   A folder [env: HASHLAKE_CACHE]
      --exact         Compare every row
"""


@cases(
    [
        (GROWS, "Options:\n", "Options:\n  -q, --quiet  Say less\n"),
        (GROWS, "      --exact", "  -e, --exact"),
        (GROWS, "Only this many", "The most to print"),
        (GROWS, "the older one", "that of the first"),
        (GROWS, "ours, theirs", "both, ours, theirs"),
        (GROWS, "<FROM>", "[FROM]"),
        (BREAKS, "--exact", "--whole"),
        (BREAKS, "--exact       ", "--exact <BOOL>"),
        (BREAKS, "-n, ", "    "),
        (BREAKS, "default: 10", "default: 20"),
        (BREAKS, "ours, theirs", "ours"),
        (BREAKS, "HASHLAKE_CACHE", "HASHLAKE_DIR"),
        (BREAKS, "[OPTIONS]", "[OPTIONS] --side <SIDE>"),
        (BREAKS, "[TO]", "<TO>"),
        (BREAKS, "...", "   "),
        (BREAKS, "  <FROM>   A commit\n", "  <STORE>  A store\n  <FROM>   A commit\n"),
    ]
)
def test_flags(breaks, old, new):
    before, after = (flags.accepted("hashlake diff", it) for it in (HELP, edited(HELP, old, new)))
    assert bool(lists.breaks(before, after)) == breaks


PROGRAM = """#!/bin/sh
echo '{"id": 1, "hops": [{"to": "a"}]}'
exit 0
"""


def session(folder, script):
    folder.mkdir()
    (program := folder / "hashlake").write_text(script)
    program.chmod(0o755)
    return list(output.printed(program, ["hashlake log"], folder))


@cases(
    [
        (GROWS, '"id": 1', '"time": 0, "id": 2'),
        (GROWS, '"to": "a"', '"to": "b", "weight": 1'),
        (BREAKS, '"id"', '"key"'),
        (BREAKS, '"id": 1', '"id": "1"'),
        (BREAKS, '"id": 1', '"id": null'),
        (BREAKS, '"to"', '"target"'),
        (BREAKS, "exit 0", """echo '{"end": true}'"""),
        (BREAKS, "exit 0", "echo Done."),
        (BREAKS, "exit 0", "exit 1"),
    ]
)
def test_output(tmp_path, breaks, old, new):
    after = session(tmp_path / "after", edited(PROGRAM, old, new))
    assert bool(lists.breaks(session(tmp_path / "before", PROGRAM), after)) == breaks


def test_only_a_release_changes_the_released_lists_and_never_to_break_them(tmp_path, monkeypatch):
    for name, current in lists.CURRENT.items():
        for path in (tmp_path / current, tmp_path / f"spec/released/{name}.txt"):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("a: kept\n")
    released = tmp_path / "spec/released/rust.txt"

    monkeypatch.delenv("UPDATE_DOCS", raising=False)
    with pytest.raises(AssertionError, match="stale"):
        lists.check("rust", ["a: kept", "b: new"], tmp_path)
    monkeypatch.setenv("UPDATE_DOCS", "1")
    with pytest.raises(AssertionError, match="gone: a: kept"):
        lists.check("rust", ["b: new"], tmp_path)
    lists.check("rust", ["a: kept", "b: new"], tmp_path)
    assert released.read_text() == "a: kept\n"

    lists.release(tmp_path)
    (tmp_path / "sdk/api.txt").write_text("a: kept\n")
    with pytest.raises(AssertionError, match="gone: b: new"):
        lists.release(tmp_path)
    assert released.read_text() == "a: kept\nb: new\n"

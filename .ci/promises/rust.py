"""What the Rust crate promises, read from rustdoc's pages.

The pages are used because they show the items that the crate re-exports from internal ones, and
because their links say which `Error` or `Query` a signature means.
"""

import re
import tomllib
from collections.abc import Iterator
from copy import copy
from pathlib import Path

from bs4 import BeautifulSoup, Tag

from promises.signatures import bracketed, spell_function, spell_type, split, where

# Types with several public paths. rustdoc links to any one of them.
SAME = {
    "blob::Blobs": "Blobs",
    "cartridge::Cartridge": "Cartridge",
    "cartridge::OperationError": "spatial::Error",
    "document::Documents": "Documents",
    "document::ValueError": "spatial::Error",
    "hdc::Hdc": "Hdc",
    "neural::Neural": "Neural",
}
# The compiler's version decides the first four. No program relies on a trait's absence.
UNPROMISED = re.compile(r"\b(Freeze|\w*Unpin|\w*UnwindSafe|StructuralPartialEq) for |^impl\S* !")
HIDDEN = "hidden::Error"


def features(manifest: str) -> Iterator[str]:
    table = tomllib.loads(manifest)["features"]
    yield from (f"crate: feature {name}" for name in table)
    yield from (f"crate: default feature {name}" for name in table["default"])


def items(pages: Path) -> Iterator[str]:
    for name in re.findall(r'id="reexport\.(\w+)"', (pages / "index.html").read_text()):
        yield f"crate: re-exports {name}"
    for path in pages.rglob("*.*.html"):
        name = "::".join([*path.relative_to(pages).parts[:-1], path.name.split(".")[1]])
        html = path.read_text().partition('<h2 id="blanket-implementations"')[0]
        for line in _page(name, BeautifulSoup(html, "html.parser")):
            # An internal error may give way to the crate's own, but not take its place.
            if HIDDEN not in line:
                yield line
            elif f"From<{HIDDEN}>" not in line:
                yield line.replace(HIDDEN, "Error")
                yield f"{line.partition(': ')[0]}: requires handling an unexported error"


def _page(name: str, page: Tag) -> Iterator[str]:
    # The page of a private path only redirects, and so has no declaration.
    if declaration := page.select_one("pre.item-decl"):
        text = _text(declaration)
        yield from declared(name, text)
        if not text.startswith("pub type "):
            yield from _methods(name, page)
            yield from _traits(page)


def declared(name: str, text: str) -> Iterator[str]:
    found = re.search(r"pub (?:(?:const|async|unsafe) )*(\w+) (\w+)(.*)", text)
    if not found:
        raise ValueError(f"cannot read the declaration {text!r}")
    kind, rest, is_open = found[1], found[3].strip(), text.startswith("#[non_exhaustive]")
    if kind in ("fn", "const", "static"):
        yield from _member(name, text)
        return
    generics, rest = bracketed(rest) if rest.startswith("<") else ("", rest)
    yield f"{name}: {kind}<{generics}>".removesuffix("<>")
    if kind == "type":
        yield f"{name}: is {spell_type(rest.strip('=; '))}"
    elif kind == "struct":
        yield from _fields(name, rest.removesuffix(";"), is_open)
    elif kind == "enum":
        yield from _variants(name, bracketed(rest)[0], is_open)
    elif kind == "trait":
        yield from _trait(name, rest)
    else:
        raise ValueError(f"cannot read the declaration {text!r}")


def _member(name: str, text: str) -> Iterator[str]:
    if re.search(r"\bfn \w", text):
        yield f"{name}: {spell_function(text)}"
        if "const fn " in text:
            yield f"{name}: const"
    else:
        kind = split(text.partition(": ")[2].partition(" = ")[0], ";")[0]
        yield f"{name}: constant {spell_type(kind)}".replace("&'static ", "&")


def _fields(name: str, body: str, is_open: bool) -> Iterator[str]:
    """A program can build and destructure an exhaustive type, and must then name every field."""
    fields = split(bracketed(body)[0]) if body else []
    is_closed = not is_open and "/* private fields */" not in body
    if is_closed:
        yield f"{name}: exhaustive"
    for at, field in enumerate(it.removeprefix("pub ") for it in fields):
        if not field.startswith("/*"):
            key, kind = field.split(": ", 1) if body.startswith("{") else (str(at), field)
            yield f"{name}.{key}: {spell_type(kind)}"
            if is_closed:
                yield f"{name}: requires the field {key}"


def _variants(name: str, body: str, is_open: bool) -> Iterator[str]:
    if not is_open:
        yield f"{name}: exhaustive"
    for text in split(body):
        bare = re.sub(r"^(#\[.*?\] ?)+| = -?\d+$", "", text)
        variant = re.split(r"\W", bare)[0]
        fields = bare.removeprefix(variant).strip()
        yield f"{name}::{variant}: variant"
        yield from _fields(f"{name}::{variant}", fields, "#[non_exhaustive]" in text)
        if not is_open:
            yield f"{name}: requires a match arm for {variant}"


def _trait(name: str, rest: str) -> Iterator[str]:
    bounds, _, body = rest.partition("{")
    yield f"{name}: extends {' + '.join(sorted(split(bounds.strip(': '), '+'))) or 'nothing'}"
    for text in split(body.removesuffix("}").replace("{ ... }", "provided;"), ";"):
        member = _name_of(text)
        yield from _member(f"{name}::{member}", text.removesuffix("provided"))
        if not text.endswith("provided"):
            yield f"{name}: requires an implementation of {member}"


def _methods(name: str, page: Tag) -> Iterator[str]:
    for header in page.select("#implementations-list h4.code-header"):
        own, bounds = _implementation(
            header.find_all_previous("h3", class_="code-header", limit=1)[0]
        )
        text = re.sub(r"\bSelf\b", own, _text(header))
        for line in _member(f"{name}::{_name_of(text)}", text):
            yield line + bounds.replace(" where ", " if ")


def _traits(page: Tag) -> Iterator[str]:
    """A page also shows conversions to other types, which go under those."""
    lists = ":is(#trait-implementations-list, #synthetic-implementations-list)"
    line = ""
    for header in page.select(f"{lists} :is(h3, h4).code-header"):
        text = _text(header)
        if header.name == "h3" and not UNPROMISED.search(text):
            what, bounds = _implementation(header)
            trait, _, owner = what.rpartition(" for ")
            yield (line := f"{owner}: implements {trait}{bounds}")
        elif header.name == "h4" and text.startswith("type "):
            yield f"{line}, with {spell_type(text)}"


def _implementation(header: Tag) -> tuple[str, str]:
    """What follows `impl<…>`, and its bounds."""
    rest = _text(header).removeprefix("impl")
    generics, rest = bracketed(rest) if rest.startswith("<") else ("", rest)
    what, _, clauses = rest.partition(" where ")
    # serde's derive adds a bound on the type itself, which always holds.
    bounds = [it for it in split(f"{generics}, {clauses}") if re.match(r"[A-Z]: ", it)]
    return spell_type(what.strip()), where(bounds)


def _name_of(text: str) -> str:
    return str(re.findall(r"\b(?:fn|const|type) (?!fn )(\w+)", text)[0])


def _text(tag: Tag) -> str:
    """Its text on one line, in which each of the crate's types has its public path."""
    tag = copy(tag)
    for ornament in tag.select("summary, a.tooltip"):
        ornament.decompose()
    for link in tag.select("a[title^='struct hashlake_'], a[title^='enum hashlake_']"):
        link.unwrap()
    for plain in tag.find_all(string=True):
        if not plain.find_parent("a"):
            plain.replace_with(re.sub(r"(?<!struct )(?<!enum )\bError\b", HIDDEN, plain.text))
    for link in tag.select("a[title]:not(.associatedtype)"):
        kind, _, path = str(link["title"]).partition(" ")
        if path.startswith("hashlake::"):
            link.string = SAME.get(path := path.removeprefix("hashlake::"), path)
        elif path.startswith(("core::", "std::")) and path.endswith("::Error"):
            link.string = "std::Error" if kind == "trait" else f"{path.split('::')[1]}::Error"
    for block in tag.select("div"):
        block.insert_before(" ")
    spaced = " ".join(re.sub("//.*", "", tag.get_text()).split()).removesuffix(",")
    return spaced.replace("( ", "(").replace(", )", ")")

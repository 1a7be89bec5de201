"""One spelling for each Rust type and signature.

rustdoc prints a crate's own items as they were written, and re-exported ones as the compiler sees
them. Moving an item between crates changes nothing for a program, so it must change nothing here.
"""

import re

ALIASES = {
    r"\bArrayRef\b": "Arc<dyn Array>",
    r"\bSchemaRef\b": "Arc<Schema>",
    r"\bhdc::BatchId\b": "[u8; 16]",
    r"\bhdc::Metadata\b": "Map<String, Value>",
}


def split(text: str, separator: str = ",") -> list[str]:
    """Splits at the separators that are outside all brackets."""
    parts, start, depth = [], 0, 0
    for at, char in enumerate(text):
        depth += _nesting(text, at)
        if char == separator and depth == 0:
            parts.append(text[start:at])
            start = at + 1
    return [part.strip() for part in [*parts, text[start:]] if part.strip()]


def bracketed(text: str) -> tuple[str, str]:
    """What is inside the bracket that `text` starts with, and what follows it."""
    depth = 0
    for at in range(len(text)):
        depth += _nesting(text, at)
        if depth == 0:
            return text[1:at].strip(), text[at + 1 :].strip()
    raise ValueError(f"unclosed bracket in {text!r}")


def spell_type(text: str) -> str:
    for alias, meaning in ALIASES.items():
        text = re.sub(alias, meaning, text)
    text = re.sub(r"<'_>|'_,? ", "", text)
    text = re.sub(r"\((dyn [^()]*)\)", r"\1", _expand(text))
    text = re.sub(r"(dyn [^()]*?) \+ 'static", r"\1", text)
    markers = r"(?: \+ (?:Send|Sync|Unpin|'\w+)\b)+"
    return re.sub(markers, lambda it: " + " + " + ".join(sorted(split(it[0], "+"))), text)


def spell_function(text: str) -> str:
    """`fn name<T: Bound>(argument: T) -> R` as `fn<T>(T) -> R where T: Bound`."""
    # For `impl Trait<Item: Bound>` from another crate, rustdoc emits a stray tag and a clause.
    for clause in split(text.partition(" where ")[2]):
        if moved := re.fullmatch(r"<impl (\w+) as \w+>::(.*)", clause):
            text = text.replace(clause, ",", 1)
            text = text.replace(f"impl {moved[1]}>", f"impl {moved[1]}<{moved[2]}>", 1)
    qualifiers, rest = re.split(r"\bfn \w+", text, maxsplit=1)
    generics, rest = bracketed(rest) if rest.startswith("<") else ("", rest)
    arguments, rest = bracketed(rest)
    result, _, clauses = (it.strip() for it in rest.removeprefix("->").partition("where "))
    prefix = "".join(f"{it} " for it in ("async", "unsafe") if it in qualifiers)
    if result.startswith("impl Future<Output = ") and len(split(result, "+")) == 1:
        prefix, result = f"async {prefix}", result.removeprefix("impl Future<Output = ")[:-1]

    # From another crate, rustdoc leaves out an `Item` that belongs to a supertrait.
    if found := re.match(r"impl (ExactSize|DoubleEnded)Iterator(?=<)", result):
        result = f"{found[0]} {bracketed(result[found.end() :])[1]}".strip()

    types = ", ".join(map(_argument, split(arguments)))
    bounds = [it for it in split(generics) if ": " in it] + split(clauses)
    names = ", ".join(it.partition(": ")[0] for it in split(generics))
    spelt = f"{prefix}fn<{names}>".removesuffix("<>") + f"({types})"
    return spell_type(spelt + f" -> {result}" * (result not in ("", "()")) + where(bounds))


def where(bounds: list[str]) -> str:
    pairs = (bound.split(": ", 1) for bound in bounds)
    each = sorted({f"{name}: {it}" for name, traits in pairs for it in split(traits, "+")})
    return f" where {', '.join(each)}" if each else ""


def _argument(text: str) -> str:
    text = text.removeprefix("mut ")
    if text.startswith("self") or text.endswith("self"):
        return text
    colon = next(at.start() for at in re.finditer(": ", text) if _is_outside(text, at.start()))
    return text[colon + 2 :]


def _expand(text: str) -> str:
    """Writes out the aliases that take arguments. Each `Result` has its module's `Error`."""
    if not (found := re.search(r"\b((?:\w+::)?)(Result|BoxStream)(?=<)", text)):
        return text
    inside, rest = bracketed(text[found.end() :])
    given = [_expand(it) for it in split(inside)]
    if found[2] == "Result":
        whole = f"Result<{', '.join([*given, f'{found[1]}Error'][:2])}>"
    else:
        whole = f"Pin<Box<dyn Stream<Item = {given[-1]}> + Send>>"
    space = " " * text.removesuffix(rest).endswith(" ")
    return text[: found.start()] + whole + space + _expand(rest)


def _is_outside(text: str, end: int) -> bool:
    return sum(_nesting(text, at) for at in range(end)) == 0


def _nesting(text: str, at: int) -> int:
    is_arrow = text[at - 1 : at + 1] == "->"
    return (text[at] in "<([{") - (text[at] in ">)]}" and not is_arrow)

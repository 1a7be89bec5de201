"""What the command accepts: subcommands, arguments and flags, and environment variables."""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

SHARED = "Options of every command:"
SOURCES = ["cli", "connector", "engine", "protocol", "python", "sdk"]
FLAG = re.compile(r" +(?:(-\w)(?:, )?)?(--[\w-]+)?(?:\.\.\.)?( \[?<\S+)?(?:  +(.*))?")
ARGUMENT = re.compile(r" +([<\[])(\S+)[>\]](\.\.\.)?(?:  +(.*))?")


def helps(program: Path, command: str = "hashlake") -> Iterator[tuple[str, str]]:
    """Each command, with its summary of help, which has one line for each flag."""
    words = [str(program), *command.split()[1:], "-h"]
    text = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    yield command, text
    for name in subcommands(text):
        yield from helps(program, f"{command} {name}")


def subcommands(text: str) -> list[str]:
    listed = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    return [name for name in re.findall(r"^  (\S+)", listed, re.MULTILINE) if name != "help"]


def accepted(command: str, text: str) -> Iterator[str]:
    yield f"{command}: command"
    yield from (f"{command}: requires {flag}" for flag in _required_flags(text))
    for section in text.split("\n\n"):
        heading, *lines = section.splitlines()
        if heading == "Arguments:":
            for position, line in enumerate(lines, 1):
                yield from _argument(command, position, line)
        elif heading == SHARED and command != "hashlake":
            yield f"{command}: takes the options of every command"
        elif heading.endswith(":") and lines[0].lstrip().startswith("-"):
            for line in lines:
                yield from _flag("hashlake COMMAND" if heading == SHARED else command, line)


def variables(root: Path) -> Iterator[str]:
    """Those that the Rust sources name, outside their tests."""
    for path in (it for folder in SOURCES for it in (root / folder).glob("**/src/**/*.rs")):
        code = (
            ""
            if path.stem == "tests"
            else path.read_text().partition("#[cfg(test)]\nmod tests {")[0]
        )
        for name in re.findall(r'"((?:HASHLAKE|AWS|HF)_[A-Z0-9_]+)"', code):
            yield f"environment: {name}"


def _required_flags(text: str) -> list[str]:
    usage, count = re.findall("Usage: (.*)", text)[0], 1
    while count:
        usage, count = re.subn(r"\[[^\[\]<>]*\]|<[^\[\]<>]*>", "", usage)
    return [word for word in usage.split() if word.startswith("-")]


def _argument(command: str, position: int, line: str) -> Iterator[str]:
    bracket, name, repeats, about = _parse(ARGUMENT, line)
    yield f"{command}: argument {position} is {name}"
    if bracket == "<":
        yield f"{command}: requires argument {position}"
    if repeats:
        yield f"{command}: argument {position} repeats"
    yield from (f"{command}: argument {position} {fact}" for fact in _notes(about))


def _flag(command: str, line: str) -> Iterator[str]:
    short, long, value, about = _parse(FLAG, line)
    subject = f"{command} {long or short}"
    yield f"{subject}: {'takes a value' if value else 'switch'}"
    if short and long:
        yield f"{subject}: or {short}"
    yield from (f"{subject}: {fact}" for fact in _notes(about))


def _notes(about: str) -> Iterator[str]:
    for label, note in re.findall(r"\[([a-z ]+): ([^\]]*)\]", about):
        if label == "possible values":
            yield from (f"accepts {choice}" for choice in note.split(", "))
        elif label == "env":
            yield f"reads {note.partition('=')[0]}"
        # A default that is described in words may be reworded, so only its number counts.
        elif default := re.search(r"^\S+$|(?<= )[\d.]+$", note):
            yield f"defaults to {default[0]}"


def _parse(pattern: re.Pattern[str], line: str) -> tuple[str, ...]:
    if not (found := pattern.fullmatch(line.rstrip())):
        raise ValueError(f"cannot read this line of help: {line!r}")
    return found.groups("")

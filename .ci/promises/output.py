"""What the command prints: the fields of its JSON, and its exit codes, in a sample session."""

import json
import os
import struct
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path

from promises.shapes import fields

SESSION = Path(__file__).with_name("session.sh")


def printed(program: Path, lines: Iterable[str], folder: Path) -> Iterator[str]:
    """Runs the lines in an empty folder. Those that start with `hashlake` are described."""
    _write_inputs(folder)
    path = f"{program.parent}{os.pathsep}{os.environ['PATH']}"
    env = {"PATH": path, "HOME": str(folder), "HF_HUB_OFFLINE": "1"}
    for line in (it for it in lines if it and not it.startswith("#")):
        is_described = line.startswith("hashlake ")
        script = ["bash", "-ec", f"{line} --format jsonl" if is_described else line]
        done = subprocess.run(
            script, cwd=folder, env=env, input="", capture_output=True, text=True, timeout=120
        )
        if is_described:
            yield f"$ {line}: exits with {done.returncode}"
            yield from _records(f"$ {line}", done.stdout.splitlines())
            if "--stats" in line:
                stats = _records(f"$ {line} (stderr)", done.stderr.splitlines()[-1:])
                # The stages are the engine's own, and change with it.
                yield from (it for it in stats if ".stages_ms." not in it)
        elif done.returncode:
            raise AssertionError(f"`{line}` failed: {done.stderr}")


def _records(subject: str, lines: list[str]) -> Iterator[str]:
    records = [json.loads(line) for line in lines if line.startswith("{")]
    if records and len(records) == len(lines):
        yield from fields(subject, records)
        # A program that reads a field of each line fails on a new kind of line that lacks it.
        always = (key for key in records[0] if all(key in it for it in records))
        yield from (f"{subject}: every line has .{key}" for key in always)
    elif lines:
        yield f"{subject}: prints text"


def _write_inputs(folder: Path) -> None:
    """The inputs that a line of shell cannot make: a spatial index, and a tiny sentence model."""
    index = (SESSION.parents[2] / "spec/vectors/spatial-keys.txt").read_text().split("object ")[1]
    (folder / "index.cbor").write_bytes(bytes.fromhex(index.split()[0]))

    weights = {
        "word_embeddings.weight": ([2, 2], [5, 0, 0, 5]),
        "position_embeddings.weight": ([8, 2], [0] * 16),
        "token_type_embeddings.weight": ([1, 2], [0, 0]),
        "LayerNorm.weight": ([2], [1, 1]),
        "LayerNorm.bias": ([2], [0, 2]),
    }
    header, data = {}, b""
    for name, (shape, values) in weights.items():
        start, data = len(data), data + struct.pack(f"<{len(values)}f", *values)
        place = {"shape": shape, "data_offsets": [start, len(data)]}
        header[f"embeddings.{name}"] = {"dtype": "F32", **place}
    text = json.dumps(header).encode()
    (folder / "model").mkdir()
    (folder / "model/model.safetensors").write_bytes(struct.pack("<Q", len(text)) + text + data)

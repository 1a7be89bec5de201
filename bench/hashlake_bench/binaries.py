"""Builds the workspace's programs in release, unless the environment names prebuilt ones."""

import functools
import json
import os
import subprocess
from pathlib import Path

from hashlake_bench.errors import BenchError

CHECKOUT = Path(__file__).resolve().parents[2]


@functools.cache
def binary(name: str) -> Path:
    """The program `name`. For `minio-testbed`, `MINIO_TESTBED_BIN` overrides it, and so on."""
    variable = name.upper().replace("-", "_") + "_BIN"
    if prebuilt := os.environ.get(variable):
        if not os.access(prebuilt, os.X_OK):
            raise BenchError(f"{variable} is {prebuilt}, which is not a program")
        return Path(prebuilt).resolve()
    build = ["cargo", "build", "--release", "--workspace", "--bin", name]
    messages = output([*build, "--message-format=json-render-diagnostics"], shown=True).stdout
    artifacts = (json.loads(line).get("executable") for line in messages.splitlines())
    return Path(next(path for path in artifacts if path and Path(path).stem == name))


def output(
    command: list[str], env: dict[str, str] | None = None, *, shown: bool = False
) -> subprocess.CompletedProcess[str]:
    """Runs a command that must succeed. With `shown`, its standard error reaches the user."""
    try:
        done = subprocess.run(
            command,
            cwd=CHECKOUT,
            env=env,
            stdout=subprocess.PIPE,
            stderr=None if shown else subprocess.PIPE,
            text=True,
        )
    except OSError as error:
        raise BenchError(f"cannot run {command[0]}: {error}") from error
    if done.returncode:
        said = (done.stderr or "").strip()
        raise BenchError(f"`{' '.join(command)}` exited with {done.returncode}. {said}")
    return done

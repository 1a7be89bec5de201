"""Runs the hashlake command, and measures its peak RAM."""

import json
import sys
from typing import Any

from hashlake_bench.binaries import binary, output
from hashlake_bench.place import Place

# A child's peak RSS includes its parent's, so a small wrapper process starts the command.
_PEAK = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


def hashlake(
    place: Place, verb: str, *rest: str, timed: bool = True
) -> tuple[list[Any], list[str], int]:
    """A command's records, its lines of standard error, and its peak resident bytes."""
    command = [str(binary("hashlake")), verb, place.url, *rest, "--format=jsonl"]
    done = output([sys.executable, "-S", "-c", _PEAK, *command], place.environment(timed=timed))
    *errors, peak = done.stderr.splitlines()
    unit = 1 if sys.platform == "darwin" else 1024
    return [json.loads(line) for line in done.stdout.splitlines()], errors, int(peak) * unit

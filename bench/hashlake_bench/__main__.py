"""The command line of `bench/run`."""

import argparse
import os
import signal
import sys
from pathlib import Path

from hashlake_bench import cache, datasets, report, systems
from hashlake_bench.binaries import CHECKOUT
from hashlake_bench.errors import BenchError
from hashlake_bench.rig import Rig
from hashlake_bench.run import Run
from hashlake_bench.suites import SUITES, Suite

_ALL = "all"
_SETS_ONLY = "sets"


def main() -> int:
    arguments = _arguments()
    # Treat SIGTERM as Ctrl-C, so that the test bed is stopped on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if arguments.suite == _SETS_ONLY:
            for name in arguments.sets or datasets.BUILT_IN:
                print(datasets.load(name, arguments.rows).folder)
            return 0
        return _measure(arguments)
    except BrokenPipeError:
        # Python flushes stdout again at exit, which would raise a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (BenchError, OSError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _measure(arguments: argparse.Namespace) -> int:
    plan = [
        (suite, datasets.load(name, arguments.rows))
        for suite in _suites(arguments.suite)
        for name in arguments.sets or suite.sets
    ]
    failed = False
    with Rig.started() as rig:
        for suite, data in plan:
            run = Run(rig, data, tuple(arguments.systems), arguments.fresh)
            for name, part in suite.parts.items():
                if arguments.parts and name not in arguments.parts:
                    continue
                for section in part(run):
                    print(report.add(arguments.out, section), end="\n\n", flush=True)
                    failed |= bool(section.failures)
    cache.progress(f"the report is in {arguments.out}")
    return int(failed)


def _suites(name: str) -> list[Suite]:
    return [suite for each, suite in SUITES.items() if name in (each, _ALL)]


def _arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name}: {', '.join(suite.parts)}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures hashlake beside its peers. bench/README.md gives the method.",
        epilog=f"suites and their parts:\n{listing}\n  {_SETS_ONLY}: only builds the data sets",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suite", nargs="?", default="search", choices=[*SUITES, _ALL, _SETS_ONLY])
    add("--sets", nargs="+", metavar="SET", help="sift, wordnet, fashion, X.fvecs or X.npy")
    add("--systems", nargs="+", choices=systems.NAMES, default=systems.NAMES)
    add("--parts", nargs="+", metavar="PART", help="run only these parts of the suite")
    add("--rows", type=int, metavar="N", help="use N rows of each set, for a quick run")
    add("--fresh", action="store_true", help="time the slow ingests again, though they are cached")
    add("--out", type=Path, default=CHECKOUT / "target/bench", help="the report's folder")
    arguments = parser.parse_args()

    known = [part for suite in _suites(arguments.suite) for part in suite.parts]
    if unknown := set(arguments.parts or ()) - set(known):
        parser.error(f"{arguments.suite} has no part {min(unknown)!r}; see --help for its parts")
    if arguments.rows is not None and arguments.rows < datasets.FEWEST_ROWS:
        parser.error(f"--rows must be at least {datasets.FEWEST_ROWS}")
    return arguments


if __name__ == "__main__":
    sys.exit(main())

"""Writes the report: each section's latest results, as JSON, Markdown and plots."""

import json
import os
import platform
import re
from dataclasses import asdict
from pathlib import Path

from hashlake_bench import plot, rig
from hashlake_bench.results import OURS, RECALL, Section, now, ratio

_VERDICTS = {True: "met", False: "**missed**", None: "not measured"}
_PREAMBLE = f"""# Benchmark results

No latency here is a measurement of AWS: the store is a local S3 server behind a proxy that adds \
{rig.DELAY_MS} ms to each request and carries {rig.MEGABYTES_A_SECOND} MB/s on each connection. \
In brackets is a figure over hashlake's."""


def add(folder: Path, section: Section) -> str:
    """Adds a section to the report, replacing any with its title, and returns its Markdown."""
    folder.mkdir(parents=True, exist_ok=True)
    blocks = [f"## {section.title}", *_tables(section), *section.notes]
    blocks += [f"**Failed:** {_cell(failure)}" for failure in section.failures]
    if section.curves:
        image = re.sub(r"\W+", "-", section.title.split(":")[0].lower()) + ".png"
        plot.recall_against_cost(section, folder / image)
        blocks.append(f"![Recall against the cost of a cold query]({image})")
    markdown = "\n\n".join([*blocks, f"Measured {now()} on {_machine()}."])

    file = folder / "results.json"
    results = json.loads(file.read_text()) if file.exists() else {}
    targets = [{**asdict(target), "met": target.met} for target in section.targets]
    results[section.title] = {**asdict(section), "targets": targets, "markdown": markdown}
    draft = file.with_suffix(".partial")
    draft.write_text(json.dumps(results, indent=2) + "\n")
    draft.replace(file)

    verdicts = [target["met"] for each in results.values() for target in each["targets"]]
    tally = ", ".join(f"{verdicts.count(met)} {word}" for met, word in _VERDICTS.items())
    page = [_PREAMBLE, f"Targets: {tally}.", *(each["markdown"] for each in results.values())]
    (folder / "report.md").write_text("\n\n".join(page) + "\n")
    return markdown


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"


def _tables(section: Section) -> list[str]:
    systems = list(dict.fromkeys(name for row in section.figures.values() for name in row))
    figures = [
        [label, *(_compared(section, label, system) for system in systems)]
        for label in section.figures
    ]
    targets = [
        [each.claim, f"{each.relation} {each.bound:g}", _shown(each.value, 4), _VERDICTS[each.met]]
        for each in section.targets
    ]
    headed = (["", *systems], figures), (["Target", "Bound", "Measured", ""], targets)
    return [_table(header, rows) for header, rows in headed if rows]


def _compared(section: Section, label: str, system: str) -> str:
    shown = _shown(section.figures[label].get(system))
    over_ours = ratio(section.figure(label, system), section.figure(label))
    if system == OURS or over_ours is None or label.startswith(RECALL):
        return shown
    return f"{shown} ({_shown(over_ours)}x)"


def _shown(value: float | str | None, digits: int = 3) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.{digits}g}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|").replace("<", "&lt;")

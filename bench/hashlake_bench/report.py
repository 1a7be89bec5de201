"""Writes a run's results as JSON, Markdown and plots."""

import json
import re
from dataclasses import asdict
from pathlib import Path

from hashlake_bench import plot
from hashlake_bench.results import OURS, Section, ratio

_VERDICTS = {True: "met", False: "**missed**", None: "not measured"}


def write(folder: Path, setting: dict[str, str], sections: list[Section]) -> str:
    """Fills `folder`, and returns the Markdown."""
    folder.mkdir(parents=True, exist_ok=True)
    results = {"setting": setting, "sections": [_as_json(section) for section in sections]}
    (folder / "results.json").write_text(json.dumps(results, indent=2) + "\n")

    blocks = [
        "# Benchmark results",
        "No latency here is a measurement of AWS. In brackets: a figure over hashlake's.",
        "\n".join(f"- {name}: {value}" for name, value in setting.items()),
    ]
    for section in sections:
        blocks += [f"## {section.title}", *_tables(section), *section.notes]
        blocks += [f"**Failed:** {_cell(failure)}" for failure in section.failures]
        if section.curves:
            image = re.sub(r"\W+", "-", section.title.split(":")[0].lower()) + ".png"
            plot.recall_against_cost(section, folder / image)
            blocks.append(f"![Recall against the cost of a cold query]({image})")
    markdown = "\n\n".join(blocks) + "\n"
    (folder / "report.md").write_text(markdown)
    return markdown


def _as_json(section: Section) -> dict[str, object]:
    targets = [{**asdict(target), "met": target.met} for target in section.targets]
    return {**asdict(section), "targets": targets}


def _tables(section: Section) -> list[str]:
    systems = list(dict.fromkeys(name for row in section.figures.values() for name in row))
    figures = [
        [label, *(_compared(section, label, system) for system in systems)]
        for label in section.figures
    ]
    targets = [
        [each.claim, f"{each.relation} {each.bound:g}", _shown(each.value), _VERDICTS[each.met]]
        for each in section.targets
    ]
    headed = (["", *systems], figures), (["Target", "Bound", "Measured", ""], targets)
    return [_table(header, rows) for header, rows in headed if rows]


def _compared(section: Section, label: str, system: str) -> str:
    shown = _shown(section.figures[label].get(system))
    over_ours = ratio(section.figure(label, system), section.figure(label))
    return shown if system == OURS or over_ours is None else f"{shown} ({_shown(over_ours)}x)"


def _shown(value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|").replace("<", "&lt;")

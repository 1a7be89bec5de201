"""Draws recall against the time, requests and bytes of a cold query."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from hashlake_bench.exact import WANTED_RECALL
from hashlake_bench.results import OURS, Section

_COSTS = {"milliseconds": "Milliseconds", "requests": "Requests", "megabytes": "Megabytes read"}
_COLOURS = {OURS: "#0072b2", "lancedb": "#d55e00", "dreamdb": "#009e73"}


def recall_against_cost(section: Section, path: Path) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    panels = figure.subplots(1, len(_COSTS), sharey=True)
    for panel, (cost, title) in zip(panels, _COSTS.items(), strict=True):
        panel.axhline(WANTED_RECALL, color="grey", linestyle="--", linewidth=0.8)
        for system, points in section.curves.items():
            colour = _COLOURS.get(system)
            swept = [point for point in points if point.probes is not None]
            costs, recalls = [getattr(each, cost) for each in swept], [p.recall for p in swept]
            panel.plot(costs, recalls, "o-", color=colour, markersize=4, label=system)
            for point in points:
                if point.probes is None:
                    star = getattr(point, cost), point.recall, "*"
                    panel.plot(*star, color=colour, markersize=15, label=f"{system}, no flags")
        panel.set(xscale="log", xlabel=f"{title} (log scale)")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Recall@10")
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(entries[0]), frameon=False)
    figure.suptitle(
        f"{section.title}\nOne cold query through a delaying proxy, not on AWS."
        " Up and to the left is better.",
        fontsize=11,
    )
    figure.savefig(path, dpi=140)

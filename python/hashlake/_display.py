"""Rows as a table, for a terminal and for a notebook."""

from collections.abc import Iterable
from typing import Any

SHOWN_ROWS = 10
_SHOWN_ITEMS = 4
_WIDTH = 48


def text(title: str, names: Iterable[str], rows: list[dict[str, Any]]) -> str:
    table = _cells(names, rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["─" * width for width in widths])
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
    return "\n".join([title, *lines]).rstrip()


def html(title: str, names: Iterable[str], rows: list[dict[str, Any]]) -> str:
    from html import escape

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *body = _cells(names, rows)
    # The classes stop a notebook from reading what lies between two `$` as mathematics.
    return (
        f'<table class="mathjax_ignore tex2jax_ignore"><caption>{escape(title)}</caption>'
        f"<thead>{line('th', head)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in body)}</tbody></table>"
    )


def counted(count: int, noun: str) -> str:
    shown = f", the first {SHOWN_ROWS} shown" if count > SHOWN_ROWS else ""
    return f"{count:,} {noun}{'s' * (count != 1)}{shown}"


def _cells(names: Iterable[str], rows: list[dict[str, Any]]) -> list[list[str]]:
    return [[_cell(value) for value in row] for row in [names, *(row.values() for row in rows)]]


def _cell(value: object) -> str:
    spelled = _spell(value)[: _WIDTH + 1]
    spelled = "".join(it if it.isprintable() else repr(it)[1:-1] for it in spelled)
    return spelled if len(spelled) <= _WIDTH else spelled[: _WIDTH - 1] + "…"


def _spell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        more = [f"… {len(value)} in all"] * (len(value) > _SHOWN_ITEMS)
        items = (
            f"{it:.3g}" if isinstance(it, float) else _spell(it) for it in value[:_SHOWN_ITEMS]
        )
        return f"[{', '.join([*items, *more])}]"
    return str(value)

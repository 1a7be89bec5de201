"""Finds the fewest probes with which a peer reaches a recall."""

from collections.abc import Callable

_FIRST_GUESS = 16


def fewest_probes(
    recall_at: Callable[[int], float], wanted: float, cells: int, tolerance: float = 1.15
) -> int | None:
    """The fewest probes that reach `wanted`, within a factor; None if all `cells` fall short."""
    short, enough = 0, min(_FIRST_GUESS, cells)
    while recall_at(enough) < wanted:
        if enough == cells:
            return None
        short, enough = enough, min(2 * enough, cells)
    while enough > max(short + 1, short * tolerance):
        middle = (short + enough) // 2
        short, enough = (short, middle) if recall_at(middle) >= wanted else (middle, enough)
    return enough

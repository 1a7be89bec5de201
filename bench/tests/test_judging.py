"""The arithmetic behind every verdict: exact search, recall, tuning and targets."""

import json
from pathlib import Path

import numpy as np
import pytest

from hashlake_bench import exact, report, tuning
from hashlake_bench.results import OURS, Point, Section


def vectors(rows: int, seed: int) -> exact.Vectors:
    return np.random.default_rng(seed).standard_normal((rows, 8), dtype=np.float32)


def test_exact_search_agrees_with_a_full_sort_across_blocks() -> None:
    base, queries = vectors(120_003, 0), vectors(5, 1)
    wide = base.astype(np.float64)
    cosines = queries @ wide.T / np.linalg.norm(wide, axis=1)
    assert (exact.nearest(base, queries, 10) == np.argsort(-cosines)[:, :10]).all()


def test_recall_gives_nothing_for_wrong_missing_or_repeated_hits() -> None:
    base, queries = vectors(200, 0), vectors(1, 1)
    truth = exact.nearest(base, queries, 100)
    best = truth[0].tolist()

    def recall(hits: list[int]) -> float:
        return exact.recall(base, queries, truth, [hits])

    assert recall(best[:10]) == 1
    assert recall(best[3:13]) == 0.7
    assert recall(best[:4]) == 0.4
    assert recall(best[:1] * 10) == 0.1
    assert recall(best[10:20] + best[:10]) == 0
    assert recall([]) == 0


def test_recall_accepts_either_of_two_rows_that_tie() -> None:
    base = np.vstack([np.ones((20, 8), np.float32), vectors(20, 0)])
    truth = np.arange(10)[None]
    assert exact.recall(base, base[:1], truth, [range(10, 20)]) == 1


@pytest.mark.parametrize("needed", [1, 2, 15, 16, 17, 100, 1024])
def test_tuning_finds_the_fewest_probes(needed: int) -> None:
    def recall(probes: int) -> float:
        return float(probes >= needed)

    assert tuning.fewest_probes(recall, 0.95, 1024, tolerance=1) == needed
    assert needed <= (tuning.fewest_probes(recall, 0.95, 1024) or 0) <= needed * 1.15


def test_tuning_says_when_no_setting_is_enough() -> None:
    assert tuning.fewest_probes(lambda _: 0.87, 0.95, 100) is None


def test_a_report_marks_targets_and_keeps_the_latest_of_each_section(tmp_path: Path) -> None:
    stale = Section("Cold")
    stale.expect("Stale", 1, "at most", 2)
    report.add(tmp_path, stale)
    report.add(tmp_path, Section("Curve", curves={OURS: [Point(8, 0.9, 120, 20, 2)]}))

    section = Section("Cold")
    section.record(OURS, {"ms": 100})
    section.record("a|b", {"ms": 250})
    section.expect("Level", section.over("ms", "a|b"), "at most", 0.4)
    section.expect("Strict", 10, "under", 10)
    section.expect("Absent", section.over("ms", "lancedb"), "at least", 3)
    report.add(tmp_path, section)

    page = (tmp_path / "report.md").read_text()
    assert "|  | hashlake | a\\|b |" in page
    assert "| ms | 100 | 250 (2.5x) |" in page
    assert "| Level | at most 0.4 | 0.4 | met |" in page
    assert "| Strict | under 10 | 10 | **missed** |" in page
    assert "| Absent | at least 3 |  | not measured |" in page
    assert "Targets: 1 met, 1 **missed**, 1 not measured." in page
    assert list(json.loads((tmp_path / "results.json").read_text())) == ["Cold", "Curve"]
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")

"""Reading a user's `.fvecs` and `.npy` files."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from hashlake_bench import cache, datasets
from hashlake_bench.errors import BenchError
from hashlake_bench.exact import Vectors

ROWS = np.random.default_rng(0).standard_normal((2_500, 4), dtype=np.float32)


@pytest.fixture(autouse=True)
def own_cache(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(cache, "ROOT", tmp_path / "cache")


def fvecs(vectors: Vectors) -> bytes:
    return np.insert(vectors.view("<i4"), 0, vectors.shape[1], axis=1).tobytes()


def test_a_standard_pair_keeps_its_own_queries(tmp_path: Path) -> None:
    (tmp_path / "deep_base.fvecs").write_bytes(fvecs(ROWS[200:]))
    (tmp_path / "deep_query.fvecs").write_bytes(fvecs(ROWS[:200]))
    data = datasets.load(str(tmp_path / "deep_base.fvecs"))
    assert np.array_equal(data.base, ROWS[200:])
    assert np.array_equal(data.queries, ROWS[:200])
    assert pq.read_table(data.parquet).to_pylist()[7] == {"id": 7, "vector": ROWS[207].tolist()}


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8"])
def test_queries_are_held_out_of_a_lone_file(tmp_path: Path, dtype: str) -> None:
    np.save(tmp_path / "mine.npy", np.asfortranarray(ROWS.astype(dtype)))
    data = datasets.load(str(tmp_path / "mine.npy"))
    assert (len(data.base), len(data.queries)) == (1_500, 1_000)
    assert sorted(data.base.tolist() + data.queries.tolist()) == sorted(ROWS.tolist())


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cut.fvecs", fvecs(ROWS)[:-3], "whole vectors"),
        ("empty.fvecs", b"", "whole vectors"),
        ("few.fvecs", fvecs(ROWS[:50]), "has 50 rows"),
        ("zero.fvecs", fvecs(np.insert(ROWS, 9, 0, axis=0)), "row 9"),
        ("nan.fvecs", fvecs(np.insert(ROWS, 4, np.nan, axis=0)), "row 4"),
        ("text.npy", b"1,2,3\n4,5,6\n", "magic string"),
        ("rows.csv", b"1,2,3\n", "a .fvecs or .npy file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_fault(
    tmp_path: Path, name: str, content: bytes, cause: str
) -> None:
    (tmp_path / name).write_bytes(content)
    with pytest.raises(BenchError, match=f"{name}.*{cause}"):
        datasets.load(str(tmp_path / name))
    assert not cache.ROOT.exists()

"""A real Ray cluster of one node, against the S3 server."""

import os
import signal
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pytest
from bed import Bed, columns, nearest, vectors

# Ray reads these as it is imported. Without the first, it trades 127.0.0.1 for a public address.
os.environ.update(
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9",
    RAY_DATA_DISABLE_PROGRESS_BARS="1",
    RAY_worker_niceness="0",  # At the default of 15, workers starve on a busy machine.
)

import ray

import hashlake
import hashlake.ray
from hashlake import Store

COUNT = 9000
QUERIES = vectors(200, seed=1)


@pytest.fixture(scope="module", autouse=True)
def cluster(server: Bed, tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    # Unless it finds this file, Ray asks the clouds' metadata servers where it is.
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(home))
        ray.init(
            address="local",
            num_cpus=2,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=300 << 20,
            _node_ip_address="127.0.0.1",
        )
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
        yield
        ray.shutdown()


@pytest.fixture
def store(url: str) -> Store:
    return hashlake.open(url, create=True, upkeep=False)


def dataset(rows: dict[str, Any], blocks: int = 3) -> Any:
    table = pa.table(rows | {"vector": list(rows["vector"])})
    step = len(table) // blocks
    return ray.data.from_arrow([table.slice(at, step) for at in range(0, len(table), step)])


def indexes(store: Store) -> set[str | None]:
    return {it.index.address if it.index else None for it in store.info().segments}


def recall(store: Store, first: int = 0) -> float:
    truth = np.array(nearest(vectors(COUNT)[first:], QUERIES)) + first
    found = store.search(QUERIES).by_query()
    return (
        float(np.mean([len(set(a.ids) & set(b)) for a, b in zip(found, truth, strict=True)])) / 10
    )


def test_tasks_write_under_one_index_and_the_driver_commits_once(store: Store) -> None:
    written = hashlake.ray.write(dataset(columns(COUNT)), store, rows_per_task=1, message="ray")
    assert written.rows == COUNT and [it.message for it in store.log()] == ["ray"]
    assert [it.rows for it in store.info().segments] == [3000] * 3
    (index,) = indexes(store)
    assert index and recall(store) >= 0.95

    store.delete(where="id < 500")
    assert hashlake.ray.compact(store, tasks=3).segments_after == 3
    cells = [(it.index.occupied, it.index.cells) for it in store.info().segments if it.index]
    assert sum(occupied for occupied, _ in cells) <= cells[0][1], "no cell is in two segments"
    assert indexes(store) == {index} and recall(store, 500) >= 0.95

    hashlake.ray.reindex(store, cells=32, tasks=2)
    assert {it.index and it.index.cells for it in store.info().segments} == {32}
    assert len(indexes(store)) == 1 and recall(store, 500) >= 0.95
    assert sorted(row["id"] for row in store.scan("id")) == list(range(500, COUNT))
    assert store.verify().damage == {}


class DyingSink(hashlake.ray.Sink):
    """The second task's worker is killed once, when it has uploaded its segment."""

    marker: Path

    def write(self, blocks: Iterable[Any], ctx: Any) -> tuple[int, bytes]:
        result = super().write(blocks, ctx)
        if ctx.task_idx == 1 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return result


def test_tasks_write_in_key_order_and_compact_ranges_of_the_key(store: Store) -> None:
    hashlake.ray.write(dataset(columns(COUNT)), store, rows_per_task=1, cluster_by="n")
    store.delete(where="id < 500")
    assert hashlake.ray.compact(store, tasks=3).segments_after == 3
    keys = store.scan("n").to_arrow()["n"].to_pylist()
    assert keys == sorted(id % 100 for id in range(500, COUNT)) and recall(store, 500) >= 0.95


def test_tasks_compact_a_vector_column_that_no_row_has(store: Store) -> None:
    store.upsert({"id": np.arange(COUNT)}, optional_vectors=True, metric="l2")
    store.delete([0])
    hashlake.ray.compact(store, tasks=2)
    assert sum(it.rows for it in store.info().segments) == COUNT - 1


def test_a_worker_that_is_killed_adds_no_duplicate(store: Store, tmp_path: Path) -> None:
    rows = {"vector": vectors(900), "n": np.arange(900)}
    sink = DyingSink(store, rows, 900, rows_per_task=1)
    sink.marker = tmp_path / "killed"
    dataset(rows).write_datasink(sink)
    assert sink.marker.exists() and sink.written and sink.written.rows == 900
    found = store.scan(["id", "n"]).to_arrow().to_pydict()
    assert sorted(found["id"]) == sorted(found["n"]) == list(range(900))


def test_a_job_that_fails_shows_no_row(store: Store) -> None:
    rows = columns(900)
    rows["vector"][899] = np.nan
    with pytest.raises(hashlake.InvalidInputError, match='id "899" holds NaN'):
        hashlake.ray.write(dataset(rows), store, rows_per_task=1)
    assert hashlake.open(store.url).tracks() == []


def test_tensors_and_nothing(store: Store) -> None:
    assert hashlake.ray.write(ray.data.range(0), store).rows == 0
    assert hashlake.ray.read(store.scan()).count() == 0
    assert hashlake.ray.compact(store).segments_after == 0
    hashlake.ray.write(ray.data.from_numpy(vectors(5)), store)
    assert store.get(range(5)).column("data") == vectors(5).tolist()


def test_a_scan_is_shared_out(filled: Store) -> None:
    filled.upsert(columns(20) | {"n": np.full(20, 99)})
    scan = filled.scan(["id"], where="n = 99")
    filled.delete(where="true")
    assert len(hashlake.ray.Source(scan).get_read_tasks(8)) == 2
    assert sorted(it["id"] for it in hashlake.ray.read(scan).take_all()) == [*range(20), 99, 199]


def test_actors_search(filled: Store) -> None:
    queries = dataset({"name": [f"q{it}" for it in range(200)], "vector": QUERIES})
    with pytest.raises(hashlake.InvalidInputError, match="gone"):
        hashlake.ray.search(queries, filled, select="gone")
    hits = hashlake.ray.search(queries, filled, key="name", batch_size=64, k=1)
    truth = {f"q{at}": ids[0] for at, ids in enumerate(nearest(vectors(200), QUERIES))}
    assert {it["_query"]: it["id"] for it in hits.take_all()} == truth

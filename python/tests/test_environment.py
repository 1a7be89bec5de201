"""Threads, signals, forks, pickles, asyncio, odd prefixes and credentials that expire."""

import asyncio
import json
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import boto3
import pytest
from bed import Bed, columns, nearest, python, vectors

import hashlake
from hashlake import Store

QUERY = vectors(1, seed=1)
TRUTH = nearest(vectors(200), QUERY)[0]
STALL = {"kind": "stall", "rate": 1, "ms": 60_000}

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def until_a_request_stalls(bed: Bed) -> None:
    for _ in range(3000):
        if bed.counts()["faults"]:
            return
        time.sleep(0.01)
    raise AssertionError("no request came")


@pytest.mark.parametrize("prefix", ["a b", "100%", "a%20b", "c++", "données/東京"])
def test_objects_land_under_exactly_the_prefix(url: str, bed: Bed, prefix: str) -> None:
    store = hashlake.open(f"{url}/{prefix}", create=True)
    store.upsert(columns(200))
    assert pickle.loads(pickle.dumps(store)).search(QUERY).ids == TRUTH
    bucket, place = url.removeprefix("s3://").split("/")
    client = boto3.client("s3", endpoint_url=bed.about["direct_endpoint"])
    keys = [it["Key"] for it in client.list_objects_v2(Bucket=bucket, Prefix=place)["Contents"]]
    assert len(keys) > 1 and all(key.startswith(f"{place}/{prefix}/") for key in keys)


def test_credentials_that_expire_are_refreshed(
    filled: Store, bed: Bed, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    expiry = time.time() + 2
    keys = {
        "Version": 1,
        "AccessKeyId": bed.about["access_key_id"],
        "SecretAccessKey": bed.about["secret_access_key"],
    }

    def issue(until: float, **changes: str) -> None:
        spelled = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(until))
        (tmp_path / "keys").write_text(json.dumps(keys | changes | {"Expiration": spelled}))

    (tmp_path / "config").write_text(f"[profile p]\ncredential_process = cat {tmp_path}/keys\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    issue(expiry)
    store = hashlake.open(filled.url, storage_options={"profile": "p"})
    # The server refuses the next keys, which is how to see that they are in use.
    issue(expiry + 3600, SecretAccessKey="withdrawn")
    time.sleep(max(0, expiry - time.time()))
    with pytest.raises(hashlake.DeniedError):
        store.refresh()


def test_a_generator_can_query_the_store(filled: Store) -> None:
    def rows() -> Iterator[dict[str, Any]]:
        for row in filled.scan(where="id < 5"):
            yield row | {"n": filled.search(row["vector"], k=1).ids[0] + 1000}

    filled.upsert(rows())
    assert filled.get(range(5)).column("n") == [1000, 1001, 1002, 1003, 1004]


def test_a_scan_that_is_half_read_holds_up_nobody(large: str, bed: Bed) -> None:
    store = hashlake.open(large, memory=16 << 20, storage_options={"max_requests": 1})
    bed.set(latency_ms=2)
    batches = store.scan().batches()
    first = next(batches)
    store.refresh()
    assert len(first) + sum(map(len, batches)) == 10_000


def test_the_gil_is_released_and_ctrl_c_is_answered(filled: Store, bed: Bed) -> None:
    def interrupt() -> None:
        until_a_request_stalls(bed)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    calls: list[Callable[[], object]] = [
        lambda: filled.search(QUERY),
        lambda: filled.upsert(columns(300)),
    ]
    for call in calls:
        bed.set(faults=[STALL])
        bed.counts()
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            call()
    bed.set()
    filled.refresh()
    assert filled.search(QUERY).ids == TRUTH and filled.info().rows == 200


def test_threads_share_a_handle(filled: Store) -> None:
    with ThreadPoolExecutor(8) as pool:
        written = list(pool.map(filled.upsert, vectors(16).reshape(16, 1, -1)))
    assert sorted(it.first_id or 0 for it in written) == list(range(200, 216))


def in_a_fork(check: Callable[[], object]) -> None:
    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_a_forked_child_reads_and_writes(filled: Store) -> None:
    def child() -> None:
        assert filled.search(QUERY).ids == TRUTH
        filled.track("child").upsert(columns(300), cells=4)
        assert asyncio.run(filled.track("child").info.aio()).rows == 300

    filled.track("parent").upsert(columns(300), cells=4)
    in_a_fork(child)
    filled.refresh()
    assert filled.tracks() == ["child", "default", "parent"]


def test_a_forked_child_keeps_the_cache(filled: Store) -> None:
    program = """if True:
        import os, sys, hashlake
        store = hashlake.open(sys.argv[1])
        store.prefetch()
        os.wait() if os.fork() else print(store.search(like=0).cost.requests)
    """
    assert python(program, filled.url) == "0"


def test_a_fork_in_the_middle_of_a_request(filled: Store, bed: Bed) -> None:
    def child() -> None:
        assert filled.search(QUERY).ids == TRUTH

    bed.set(faults=[STALL | {"times": 1, "ms": 1500}])
    bed.counts()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(filled.search, QUERY)
        until_a_request_stalls(bed)
        in_a_fork(child)
        assert waiting.result().ids == TRUTH


def test_a_pickle_finds_the_same_place(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
    store = hashlake.open("a b%", create=True, progress=lambda _: None).track("t")
    store.upsert([[1]])
    fixed, side = store.at("main"), store.create_branch("side")
    side.upsert([[2], [3]])
    store.upsert([[4]])
    Path("handles").write_bytes(pickle.dumps([it.info for it in (fixed, store, side)]))
    monkeypatch.chdir(sys.prefix)
    program = (
        "import pickle, sys; print([it().rows for it in pickle.load(open(sys.argv[1], 'rb'))])"
    )
    assert python(program, tmp_path / "handles") == "[1, 2, 3]"


async def test_asyncio(url: str) -> None:
    store = await hashlake.open.aio(url, create=True)

    async def rows() -> AsyncIterator[Any]:
        await asyncio.sleep(0)
        assert await store.tracks.aio() == store.tracks() == []
        yield columns(200)

    with pytest.raises(TypeError, match="aio"):
        store.upsert(rows())
    async with store.transaction(message="awaited") as transaction:
        await transaction.upsert.aio(rows())
    assert (await store.search.aio(QUERY)).ids == TRUTH
    assert len([row async for row in await store.scan.aio()]) == 200
    assert (await anext(await store.log.aio())).message == "awaited"
    with pytest.raises(hashlake.InvalidInputError, match="dimensions"):
        await store.search.aio([1])


async def test_awaited_calls_overlap_and_can_be_cancelled(filled: Store, bed: Bed) -> None:
    bed.set(faults=[STALL])
    bed.counts()
    tasks = [asyncio.create_task(hashlake.open.aio(filled.url)) for _ in range(50)]
    stalled = 0
    async with asyncio.timeout(30):
        while stalled < 50:
            await asyncio.sleep(0.02)
            stalled += bed.counts()["faults"]
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert all(task.cancelled() for task in tasks)


def test_python_can_exit_with_calls_under_way(filled: Store) -> None:
    program = """if True:
        import asyncio, sys, threading, hashlake
        store = hashlake.open(sys.argv[1])
        async def forever():
            while True:
                await store.refresh.aio()
        threading.Thread(target=lambda: asyncio.run(forever()), daemon=True).start()
        threading.Thread(target=lambda: next(store.follow(0.001)), daemon=True).start()
        print(len(store.search(like=0)))
    """
    assert python(program, filled.url) == "10"

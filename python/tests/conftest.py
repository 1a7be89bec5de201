import os
import uuid
from collections.abc import Iterator

import pytest
from bed import ROOT, Bed, columns

import hashlake

for name in [it for it in os.environ if it.startswith(("AWS_", "LANGSMITH_", "LANGCHAIN_"))]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="test",
    AWS_SECRET_ACCESS_KEY="test",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_EC2_METADATA_DISABLED="true",
    HASHLAKE_HEDGE="false",
    PYTHONPATH=os.pathsep.join([str(ROOT / "python"), str(ROOT / "python/tests")]),
)


@pytest.fixture(scope="session")
def server() -> Iterator[Bed]:
    bed = Bed()
    os.environ.update(bed.about["env"])
    yield bed
    bed.stop()


@pytest.fixture
def bed(server: Bed) -> Iterator[Bed]:
    yield server
    server.set()


@pytest.fixture
def url(bed: Bed) -> str:
    """A new place in the bucket."""
    return f"s3://{bed.about['bucket']}/{uuid.uuid4()}"


@pytest.fixture
def store() -> hashlake.Store:
    return hashlake.open("memory://", create=True)


@pytest.fixture
def filled(url: str) -> hashlake.Store:
    """A cold handle on 200 rows in the bucket."""
    hashlake.open(url, create=True).upsert(columns(200))
    return hashlake.open(url)


@pytest.fixture(scope="session")
def large(server: Bed) -> str:
    """The URL of 10,000 indexed rows of 128 dimensions, which tests must not change."""
    url = f"s3://{server.about['bucket']}/large"
    hashlake.open(url, create=True).upsert(columns(10_000, 128))
    return url

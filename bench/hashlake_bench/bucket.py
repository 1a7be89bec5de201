"""Untimed work on the test bed's bucket, through a client that no system under test uses."""

import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import boto3
from botocore.config import Config

_TRANSFERS = 4


class Bucket:
    def __init__(self, name: str, endpoint: str) -> None:
        self.name = name
        config = Config(
            signature_version="s3v4",
            s3={"addressing_style": "path", "payload_signing_enabled": False},
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        self._client = boto3.Session().client("s3", endpoint_url=endpoint, config=config)

    def put(self, key: str, body: bytes | IO[bytes]) -> None:
        # With no content type SeaweedFS compresses, and every ranged read is then far slower.
        kind = "application/octet-stream"
        self._client.put_object(Bucket=self.name, Key=key, Body=body, ContentType=kind)

    def signed_url(self, key: str) -> str:
        return str(self._client.generate_presigned_url("get_object", self._object(key)))

    def sizes(self, prefix: str) -> dict[str, int]:
        """The bytes of each object under the prefix, by key."""
        listing = self._client.get_paginator("list_objects_v2")
        pages = listing.paginate(Bucket=self.name, Prefix=f"{prefix}/")
        return {each["Key"]: each["Size"] for page in pages for each in page.get("Contents", [])}

    def clear(self, prefix: str) -> None:
        _each(self.sizes(prefix), lambda key: self._client.delete_object(**self._object(key)))

    def download(self, prefix: str, folder: Path) -> None:
        def copy(key: str) -> None:
            file = folder / key.removeprefix(f"{prefix}/")
            file.parent.mkdir(parents=True, exist_ok=True)
            with file.open("wb") as sink:
                shutil.copyfileobj(self._client.get_object(**self._object(key))["Body"], sink)

        _each(self.sizes(prefix), copy)

    def upload(self, folder: Path, prefix: str) -> None:
        def copy(name: str) -> None:
            with (folder / name).open("rb") as file:
                self.put(f"{prefix}/{name}", file)

        files = (path for path in folder.rglob("*") if path.is_file())
        _each((file.relative_to(folder).as_posix() for file in files), copy)

    def _object(self, key: str) -> dict[str, str]:
        return {"Bucket": self.name, "Key": key}


def _each(names: Iterable[str], work: Callable[[str], object]) -> None:
    with ThreadPoolExecutor(_TRANSFERS) as pool:
        list(pool.map(work, names))

"""Where a store lives in the test bed."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """A prefix in a bucket, reached through `proxy` or, when nothing is timed, at `server`."""

    bucket: str
    prefix: str
    proxy: str
    server: str

    @property
    def url(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}"

    def environment(self, *, timed: bool = True) -> dict[str, str]:
        return {**os.environ, "AWS_ENDPOINT_URL": self.proxy if timed else self.server}

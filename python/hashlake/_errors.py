"""Exceptions, grouped by what the caller should do about them."""


class Error(Exception):
    """Any failure. Unless it is an `OutcomeUnknownError`, nothing was committed."""

    row: int | None
    """If one row or query is at fault, its index in the input, from 0."""

    hint: str | None = None
    """The next thing to try, if there is one. The message ends with it too."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class InvalidInputError(Error, ValueError):
    """Fix the input or the arguments."""


class NotFoundError(Error, LookupError):
    """Check the name: there is no such bucket, store, track, revision or row."""


class DeniedError(Error):
    """Check the credentials: the store refused them, or cannot be written through this URL."""


class ConflictError(Error):
    """A concurrent commit conflicts with this one. Read the new state, and retry if need be."""


class UnavailableError(Error):
    """Try again: the store, the local disk or the embedder failed."""


class OutcomeUnknownError(Error):
    """The commit may have succeeded. Retry under an idempotency key, or check the log."""


class ExpiredError(Error):
    """Refresh and start over: the snapshot outlived garbage collection's grace period."""


class CorruptError(Error):
    """An object is damaged or missing. `Store.verify` lists them; `recover` rebuilds the head."""


class UnsupportedError(Error):
    """Upgrade hashlake, or use a provider that can do this."""


# Make tracebacks and pickles use the public names, such as `hashlake.Error`.
for _kind in (Error, *Error.__subclasses__()):
    _kind.__module__ = "hashlake"

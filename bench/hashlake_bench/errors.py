"""The one error that the command reports without a traceback."""


class BenchError(Exception):
    """A failure whose message says what went wrong and what to do."""

"""One definition for both the blocking and the asyncio form of each method.

A method is written as a coroutine that awaits native calls. Under asyncio each call runs in the
background. In a blocking call each one is waited for on the spot, so the coroutine never suspends.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from contextlib import suppress
from contextvars import ContextVar
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, cast, overload

from hashlake import _native

P = ParamSpec("P")
Q = ParamSpec("Q")
S = TypeVar("S")
T = TypeVar("T")

_blocking = ContextVar("hashlake blocking", default=False)


class operation(Generic[P, T]):  # noqa: N801 - a decorator, like `property`
    """A function that blocks when it is called, and whose `aio` can be awaited instead."""

    def __init__(self, aio: Callable[P, Coroutine[Any, Any, T]]) -> None:
        self.aio = self.__wrapped__ = aio
        self.__doc__ = aio.__doc__

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return block(self.aio(*args, **kwargs))

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(
        self: operation[Concatenate[S, Q], T], instance: S, owner: type
    ) -> operation[Q, T]: ...
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else operation(MethodType(self.aio, instance))

    @property
    def __name__(self) -> str:
        return self.aio.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.aio, MethodType):
            return getattr, (self.aio.__self__, self.__name__)
        from pkgutil import resolve_name

        return resolve_name, (f"{self.aio.__module__}:{self.aio.__qualname__}",)

    def __repr__(self) -> str:
        return f"<operation {self.aio.__qualname__}>"


def block(steps: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that awaits nothing but native calls."""
    token = _blocking.set(True)
    try:
        steps.send(None)
    except StopIteration as end:
        return cast(T, end.value)
    finally:
        _blocking.reset(token)
    steps.close()
    raise TypeError("a blocking call cannot wait for asyncio: await its `aio` form")


def is_blocking() -> bool:
    return _blocking.get()


async def finish(call: _native.Call[T]) -> T:
    """Implements `await call`, both in a blocking call and under asyncio."""
    if _blocking.get():
        return call.wait()
    import asyncio  # It takes longer to import than all of this package.

    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[T] = loop.create_future()

    def settle(value: T, error: BaseException | None) -> None:
        if not outcome.cancelled():
            outcome.set_exception(error) if error else outcome.set_result(value)

    def done(value: T, error: BaseException | None) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(settle, value, error)

    task = call.start(done)
    try:
        return await outcome
    finally:
        task.cancel()


class Stream(Generic[T]):
    """A lazy, single-pass iterator, for both `for` and `async for`."""

    def __init__(self, items: _native.Stream[Any], make: Callable[[Any], T] | None = None) -> None:
        self._items, self._make = items, make

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        return self._deliver(self._items.next().wait(), StopIteration)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        return self._deliver(await self._items.next(), StopAsyncIteration)

    def _deliver(self, item: Any, end: type[Exception]) -> T:
        if item is None:
            raise end
        return self._make(item) if self._make else cast(T, item)

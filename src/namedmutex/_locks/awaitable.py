"""What `NamedMutex.acquire` returns: a coroutine that refuses to be taken for its result."""

from __future__ import annotations

from collections.abc import Coroutine, Generator
from types import CoroutineType
from typing import Any, NoReturn

from .._values.mistakes import refuses_with
from .._values.results import WaitResult


@refuses_with(
    "mutex.acquire() is no context manager. "
    "In a task, write `async with mutex:` or `async with mutex.hold(timeout):`."
)
class PendingAcquire(Coroutine[Any, Any, WaitResult]):
    """A real coroutine is always true, so `if mutex.acquire(0):` would run its body unguarded."""

    __slots__ = ("__weakref__", "_coroutine")

    def __init__(self, coroutine: Any) -> None:
        coroutine.__qualname__ = "NamedMutex.acquire"  # for the "never awaited" warning
        self._coroutine: Coroutine[Any, Any, WaitResult] = coroutine

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "mutex.acquire() does nothing until it is awaited. Write `await mutex.acquire()`, or "
            "in blocking code `mutex.sync.acquire()`."
        )

    def __await__(self) -> Generator[Any, Any, WaitResult]:
        return self._coroutine.__await__()

    def send(self, value: Any, /) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()

    # anyio and trio ask `inspect` whether this is a coroutine, and read `cr_frame`.

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return CoroutineType

    def __getattr__(self, name: str) -> Any:
        if name == "abandoned":
            raise AttributeError(
                "mutex.acquire() does nothing until it is awaited. "
                "Write `got = await mutex.acquire()`, and then `got.abandoned`."
            )
        return getattr(self._coroutine, name)

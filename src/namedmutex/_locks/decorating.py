"""A hold as a decorator. It refuses a function whose body would run after the release."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")

# All the functions that one of these makes share their code.
_CONTEXT_MANAGERS = {cast(Any, make)(id).__code__ for make in (contextmanager, asynccontextmanager)}


def _layers(function: Any) -> Iterator[Any]:
    """The function, and those that it wraps."""
    for _ in range(100):
        yield function
        wrapped = "func" if isinstance(function, functools.partial) else "__wrapped__"
        if (function := getattr(function, wrapped, None)) is None:
            return


def _runs_later(function: object) -> TypeError:
    return TypeError(
        f"hold() can't decorate the generator {function!r}, whose body runs after the call. "
        "Use `with` inside it."
    )


def decorate(hold: Any, function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function in `with hold`, or an async one in `async with hold`."""
    import inspect

    def is_generator(each: object) -> bool:
        return inspect.isgeneratorfunction(each) or inspect.isasyncgenfunction(each)

    if not callable(function):
        raise TypeError(f"hold() can decorate only a function, not {function!r}")
    layers = list(_layers(function))
    if is_generator(function) or _CONTEXT_MANAGERS & {getattr(f, "__code__", None) for f in layers}:
        raise _runs_later(function)
    wraps_a_generator = any(map(is_generator, layers))  # its wrapper may run it to the end

    def checked(returned: Any) -> Any:
        if wraps_a_generator and (inspect.isgenerator(returned) or inspect.isasyncgen(returned)):
            raise _runs_later(function)
        return returned

    async def holding_async(*args: P.args, **kwargs: P.kwargs) -> Any:
        async with hold:
            return checked(await cast("Awaitable[Any]", function(*args, **kwargs)))

    def holding(*args: P.args, **kwargs: P.kwargs) -> Any:
        with hold:
            returned = function(*args, **kwargs)
        if inspect.iscoroutine(returned):
            returned.close()
            raise TypeError(
                f"{function!r} returns a coroutine, which would run without the mutex. "
                "Decorate an `async def` function."
            )
        return checked(returned)

    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    return functools.wraps(function)(holding_async if is_async else holding)  # type: ignore[return-value]

"""Running the clean-up of a task that will never go on, so that its blocks exit.

Closing its coroutine is not enough. Before Python 3.13 that does not reach an async generator in
which the task was waiting, and such a generator refuses `aclose()`.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import suppress
from types import AsyncGeneratorType, FrameType
from typing import Any

from .._runtime.log import log

_NEXT, _CLOSE = "async_generator_asend", "async_generator_athrow"  # what `await` gets of one
_WRAPPERS = (_NEXT, _CLOSE, "anext_awaitable", "coroutine_wrapper")
_after_collection: list[tuple[Any, Any]] = []  # local states, each with its owner


def close(coroutine: Any, name: str) -> None:
    """Unwind the coroutine of a task whose loop was closed."""
    for step in reversed(list(_generator_steps(coroutine))):
        _throw_into(step)
    for _ in range(100):  # a clean-up that awaits is closed again at that point
        try:
            coroutine.close()
            return
        except Exception as error:
            log("warning", "The clean-up of %s, whose loop was closed, failed: %r", name, error)


def close_after_collection(state: Any) -> None:
    """Unwind the generators in which the owner, a task that is being collected, was waiting."""
    if state.generators:
        if _on_collection not in gc.callbacks:
            gc.callbacks.append(_on_collection)
        _after_collection.append((state, state.lock.owner))


def _on_collection(phase: str, _: object) -> None:
    while _after_collection and phase == "stop":
        state, owner = _after_collection.pop()
        orphans = [each for frame in list(state.generators) for each in _orphans_of(frame)]
        for generator in orphans:
            _throw_into(generator.asend(None))
        # Later versions of 3.12 refuse that too, and then no exit will ever run.
        if 0 < state.blocks == sum(generator.ag_running for generator in orphans):
            state.abandon(owner)


def _orphans_of(frame: FrameType) -> Iterator[AsyncGeneratorType[Any, Any]]:
    """The frame's async generator, if it is in an `await` and no task is left to go on with it."""
    for generator in gc.get_referrers(frame):
        is_waiting = isinstance(generator, AsyncGeneratorType) and generator.ag_running
        if is_waiting and _NEXT not in map(_type_name, gc.get_referrers(generator)):
            yield generator


def _type_name(value: object) -> str:
    return type(value).__name__


def _generator_steps(awaited: Any) -> Iterator[Any]:
    """The steps of async generators that a coroutine is waiting in, the outermost first."""
    while awaited is not None:
        if _type_name(awaited) in (_NEXT, _CLOSE):
            yield awaited
        if _type_name(awaited) in _WRAPPERS:
            awaited = gc.get_referents(awaited)[0]
        else:
            awaited = getattr(awaited, "cr_await", None) or getattr(awaited, "ag_await", None)


def _throw_into(step: Any) -> None:
    with suppress(GeneratorExit, Exception):
        for _ in range(100):
            step.throw(GeneratorExit())

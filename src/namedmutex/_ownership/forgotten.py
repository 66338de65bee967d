"""Finding generators that were dropped inside a block.

When a client leaves, Starlette drops the generator of a streaming response into a reference cycle.
Only the garbage collector would close it, and in an idle process that never runs. So while a block
stays open in a generator that its task or job may have left behind, we run the collector.
"""

from __future__ import annotations

import gc
import sys
import threading
import time
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING

from .._runtime import process

if TYPE_CHECKING:
    from .local_state import LocalState

_TICK = 1.0  # seconds
_REST = 100  # times as long as a collection took, until the next

_watched: dict[LocalState, float] = {}  # since when
_next_tick = _next_collection = 0.0


def watch(state: LocalState, renew: bool = True) -> None:
    """Look at this mutex every tick, until none of its blocks is in a generator.

    `renew` says that the block is new, and so should not count as left behind yet.
    """
    now = time.monotonic()
    if renew or state not in _watched:
        _watched[state] = now
    if now > _next_tick + _TICK:  # no timer is set, or its loop has stopped
        _set_timer()


def _set_timer() -> None:
    global _next_tick
    _next_tick = time.monotonic() + _TICK
    asyncio = sys.modules.get("asyncio")
    if asyncio is not None and (loop := asyncio._get_running_loop()) is not None:
        loop.call_later(_TICK, _tick, context=Context())
    elif threading.active_count() > 1:  # a process that has only one thread may want to fork
        timer = threading.Timer(_TICK, _tick)
        timer.name, timer.daemon = "namedmutex-collector", True
        with suppress(RuntimeError):  # no thread can be started
            timer.start()


def _tick() -> None:
    global _next_collection, _next_tick
    for state in list(_watched):
        if not state.generators:
            with suppress(KeyError):  # two timers may be at work
                del _watched[state]
    start = time.monotonic()
    is_due = (
        start >= _next_collection
        and min(list(_watched.values()), default=start) < start - _TICK / 2
    )
    if is_due and gc.isenabled():
        gc.collect()
        _next_collection = start + _REST * (time.monotonic() - start)
    _next_tick = 0.0
    if _watched:
        _set_timer()


@process.in_forked_child
def _forget_the_parents() -> None:
    global _next_tick
    _watched.clear()
    _next_tick = 0.0

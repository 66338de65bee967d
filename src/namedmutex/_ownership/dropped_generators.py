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
import weakref
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING, Any

from .._runtime import process

if TYPE_CHECKING:
    from .local_state import LocalState

_TICK = 1.0  # seconds
_REST = 20  # times as long as a collection took, until the next

_watched: dict[LocalState, float] = {}  # since when
_has_timer: weakref.WeakSet[Any] = weakref.WeakSet()  # event loops, and `threading` for a thread
_next_collection = 0.0


def watch(state: LocalState, renew: bool = True) -> None:
    """Look at this mutex every tick, until none of its blocks is in a generator.

    `renew` says that the block is new, and so should not count as left behind yet.
    """
    if renew or state not in _watched:
        _watched[state] = time.monotonic()
    _set_timer()


def _set_timer() -> None:
    asyncio = sys.modules.get("asyncio")
    loop = asyncio and asyncio._get_running_loop()
    if (loop or threading) in _has_timer:
        return
    if loop is not None:
        _has_timer.add(loop)
        loop.call_later(_TICK, _tick, loop, context=Context())
    elif threading.active_count() > 1:  # a process that has only one thread may want to fork
        timer = threading.Timer(_TICK, _tick, [threading])
        timer.name, timer.daemon = "namedmutex-collector", True
        _has_timer.add(threading)
        try:
            timer.start()
        except RuntimeError:  # no thread can be started
            _has_timer.discard(threading)


def _tick(scheduler: object) -> None:
    global _next_collection
    _has_timer.discard(scheduler)
    for state in list(_watched):
        if not state.generators:
            with suppress(KeyError):  # two timers may be at work
                del _watched[state]
    now = time.monotonic()
    has_stayed_open = any(since < now - _TICK / 2 for since in list(_watched.values()))
    if has_stayed_open and now >= _next_collection and gc.isenabled():
        start = time.thread_time()
        gc.collect()
        _next_collection = now + _REST * (time.thread_time() - start)
    if _watched:
        _set_timer()


@process.in_forked_child
def _forget_the_parents() -> None:
    _watched.clear()
    _has_timer.clear()

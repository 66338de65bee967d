"""How a waiter sleeps, and how it is woken: as a thread, a green thread or a task."""

from __future__ import annotations

import _thread
import sys
import weakref
from collections.abc import Sequence
from contextlib import suppress
from contextvars import Context
from typing import Any

from .._backends.interface import QueueEntry, Source
from .._ownership import callers
from .._runtime import green


def _source_of(entries: Sequence[QueueEntry]) -> Source | None:
    for entry in entries:
        if entry.source is not None:
            return entry.source
    return None


class Sleeper:
    """A wake-up that comes before the sleep is kept in `woken`."""

    __slots__ = ("line", "loop", "woken")
    blocks_tasks = False  # whether an event loop in this thread stands still while it sleeps

    def __init__(self, loop: Any = None) -> None:
        self.loop = loop  # what runs others while it sleeps, or None if its whole thread does
        self.line = loop
        self.woken = False

    def wake(self) -> None:
        """Any thread may call this."""
        raise NotImplementedError

    def step_up(self) -> None:
        """It has become the first in its line."""
        self.wake()


class BlockingSleeper(Sleeper):
    """The sleeper of a `with` block, or of `sync.acquire`."""

    __slots__ = ()
    blocks_tasks = True

    def sleep(self, entries: Sequence[QueueEntry], seconds: float) -> None:
        raise NotImplementedError


class _GreenSleeper(BlockingSleeper):
    """Yields to gevent's hub, so that the other green threads of this thread go on."""

    __slots__ = ("_event",)

    def __init__(self, hub: Any) -> None:
        from gevent.event import Event  # type: ignore[import-untyped, unused-ignore]

        super().__init__(hub)
        self._event = Event()

    def wake(self) -> None:
        self.woken = True
        if green.unpatched(_thread, "get_ident")() == self.loop.thread_ident:
            self._event.set()
        elif (loop := self.loop.loop) is not None:
            loop.run_callback_threadsafe(self._event.set)

    def sleep(self, entries: Sequence[QueueEntry], seconds: float) -> None:
        self._event.clear()
        if self.woken:
            return
        if (source := _source_of(entries)) is None:
            self._event.wait(seconds)
            return
        watcher = self.loop.loop.io(source.fileno(), 1)  # readable
        try:
            watcher.start(source.dispatch)
            self._event.wait(seconds)
        finally:
            watcher.stop()
            watcher.close()


class _ThreadSleeper(BlockingSleeper):
    """Blocks its whole thread."""

    __slots__ = ("_latch", "_source", "_thread")

    def __init__(self) -> None:
        self.loop = self.line = None
        self.woken = False
        self._thread = _thread.get_ident()
        self._source: Source | None = None
        self._latch: _thread.LockType | None = None

    def wake(self) -> None:
        self.woken = True
        if (latch := self._latch) is not None:
            with suppress(RuntimeError):  # released already
                latch.release()
        elif (source := self._source) is not None and _thread.get_ident() != self._thread:
            source.interrupt()

    def sleep(self, entries: Sequence[QueueEntry], seconds: float) -> None:
        latch = None
        if (source := _source_of(entries)) is None:
            latch = green.unpatched(_thread, "allocate_lock")()
            latch.acquire()
        self._source, self._latch = source, latch
        if self.woken:
            return
        if source is not None:
            source.dispatch(seconds)
        elif latch is not None:
            latch.acquire(timeout=seconds)


class TaskSleeper(Sleeper):
    """The sleeper of an awaited call."""

    __slots__ = ()

    async def sleep(self, entries: Sequence[QueueEntry], seconds: float) -> None:
        """Always lets the other tasks run."""
        raise NotImplementedError


class AsyncioSleeper(TaskSleeper):
    """anyio's way works here too, but takes about half as long again.

    Only the loop's timer keeps the future, and so the task. Once the loop is closed, both can be
    collected although the mutex still knows of this sleeper.
    """

    __slots__ = ("_future",)

    def __init__(self, loop: Any) -> None:
        self.loop = self.line = loop
        self.woken = False
        self._future: weakref.ref[Any] | None = None

    def wake(self) -> None:
        self.woken = True
        # Under gevent, what passes for another thread sees this thread's loop as its own.
        if sys.modules["asyncio"]._get_running_loop() is self.loop and not green.is_patched():
            self._resume()
        else:
            with suppress(RuntimeError):  # the loop is closed
                self.loop.call_soon_threadsafe(self._resume)

    def _resume(self) -> None:
        if self._future is not None and (future := self._future()) and not future.done():
            future.set_result(None)

    async def sleep(self, entries: Sequence[QueueEntry], seconds: float) -> None:
        loop = self.loop
        source = _source_of(entries)
        if source is not None and source.listener != (listener := weakref.ref(loop)):
            # The reader stays for good, so it must not keep this task's context alive.
            Context().run(loop.add_reader, source.fileno(), source.dispatch)
            source.listener = listener
        future = loop.create_future()
        self._future = weakref.ref(future)
        if self.woken or seconds <= 0:
            timer = loop.call_soon(complete, future)
        else:
            timer = loop.call_later(seconds, complete, future)
        try:
            await future
        finally:
            timer.cancel()
        # A cancel scope leaves a task alone that has been woken already, so the task must ask.
        if "anyio._backends._asyncio" in sys.modules:
            await sys.modules["anyio"].lowlevel.checkpoint_if_cancelled()


def complete(future: Any) -> None:
    if not future.done():
        future.set_result(None)


class _TrioSleeper(TaskSleeper):
    """Sleeps in a cancel scope, which the wake-up cancels."""

    __slots__ = ("_scope", "_thread")

    def __init__(self) -> None:
        super().__init__(sys.modules["trio"].lowlevel.current_trio_token())
        self._thread = _thread.get_ident()
        self._scope: Any = None

    def wake(self) -> None:
        self.woken = True
        if _thread.get_ident() == self._thread and callers.running_task()[1] is not None:
            self._resume()
        else:
            with suppress(RuntimeError):  # the run has finished
                self.loop.run_sync_soon(self._resume)

    def _resume(self) -> None:
        if self._scope is not None:
            self._scope.cancel()

    async def sleep(self, entries: Sequence[QueueEntry], seconds: float) -> None:
        import anyio

        source = _source_of(entries)
        with anyio.move_on_after(seconds) as self._scope:
            if self.woken:
                self._resume()
            if source is None:
                await anyio.sleep_forever()
            else:
                await self._listen(source)
        await anyio.lowlevel.checkpoint_if_cancelled()  # which may have come after the wake-up

    async def _listen(self, source: Source) -> None:
        import anyio

        # Only one task may wait for a descriptor. It listens for all, until it leaves.
        if not isinstance(source.listener, tuple) or source.listener[0] is not self.loop:
            source.listener = self.loop, anyio.Lock(fast_acquire=True)
        async with source.listener[1]:
            while True:
                await anyio.wait_readable(source.fileno())
                source.dispatch()


def for_blocking_code() -> BlockingSleeper:
    hub = green.hub()
    return _ThreadSleeper() if hub is None else _GreenSleeper(hub)


def for_this_task() -> TaskSleeper:
    asyncio_task, trio_task = callers.running_task()
    if asyncio_task is not None:
        return AsyncioSleeper(asyncio_task.get_loop())
    if trio_task is not None:
        return _TrioSleeper()
    raise no_task_error()


def no_task_error() -> RuntimeError:
    return RuntimeError(
        "This needs a running asyncio or trio task. "
        "From blocking code, use `with mutex:` or mutex.sync.acquire()."
    )

"""Cancels the body of an `async with` when its lock is lost."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType
from typing import Any

from ..._ownership import callers
from ..._ownership.callers import Caller
from ..._runtime import frames
from ..remote import RemoteLock


class Body:
    """It is among the `watchers` of its locks from when it begins until `end`."""

    frame: FrameType | None = None  # the one that entered it

    def __init__(self, caller: Caller, held: Sequence[tuple[RemoteLock, Caller]]) -> None:
        self.caller = caller
        self.held = held
        self._running = True
        for lock, _ in held:
            for other in [body for body in lock.watchers if not body._is_held()]:
                other._stop_watching()
            lock.watchers.append(self)
        if self._is_lost():
            self()

    def __call__(self) -> None:
        with suppress(RuntimeError):  # the loop is closed
            self._schedule()

    def _is_held(self) -> bool:
        return any(lock.owner is owner for lock, owner in self.held)

    def _is_lost(self) -> bool:
        return any(
            lock.owner is owner and (hold := lock.hold) is not None and hold.lost
            for lock, owner in self.held
        )

    def _check(self) -> None:
        if self._running and self._is_lost():
            self._running = False
            self._cancel()

    def _stop_watching(self) -> None:
        self._running = False
        for lock, _ in self.held:
            with suppress(ValueError):
                lock.watchers.remove(self)

    def end(self, error: BaseException | None) -> bool:
        """Return whether `error` is nothing but the cancellation that this object caused.

        Ctrl-C may repeat this.
        """
        self._stop_watching()
        return self._absorb(error)

    def _schedule(self) -> None:
        raise NotImplementedError

    def _cancel(self) -> None:
        raise NotImplementedError

    def _absorb(self, error: BaseException | None) -> bool:
        raise NotImplementedError


class _AsyncioBody(Body):
    """Cancels once, as `asyncio.timeout` does, so that the body's clean-up can still await."""

    def __init__(self, caller: Caller, held: Sequence[tuple[RemoteLock, Caller]]) -> None:
        task = caller.task()
        self._loop = task.get_loop()
        self._earlier_requests = task.cancelling()
        self._cancelled = False
        super().__init__(caller, held)

    def _schedule(self) -> None:
        self._loop.call_soon_threadsafe(self._check)

    def _cancel(self) -> None:
        if (task := self.caller.task()) is not None:
            self._cancelled = task.cancel()

    def _absorb(self, error: BaseException | None) -> bool:
        if not self._cancelled or (task := self.caller.task()) is None:
            return False
        self._cancelled = False
        alone = task.uncancel() <= self._earlier_requests
        return alone and isinstance(error, sys.modules["asyncio"].CancelledError)


class _TrioBody(Body):
    """Cancels through a cancel scope."""

    def __init__(self, caller: Caller, held: Sequence[tuple[RemoteLock, Caller]]) -> None:
        trio = sys.modules["trio"]
        self._token = trio.lowlevel.current_trio_token()
        self._scope: Any = trio.CancelScope().__enter__()
        super().__init__(caller, held)

    def _schedule(self) -> None:
        self._token.run_sync_soon(self._check)

    def _cancel(self) -> None:
        self._scope.cancel()

    def _absorb(self, error: BaseException | None) -> bool:
        details = (None, None, None) if error is None else (type(error), error, error.__traceback__)
        scope, self._scope = self._scope, None
        return scope is not None and bool(scope.__exit__(*details))


def begin(
    caller: Caller, held: Sequence[tuple[RemoteLock, Caller]], frame: FrameType | None
) -> Body | None:
    body: Body
    if callers.running_task()[0] is not None:
        body = _AsyncioBody(caller, held)
    elif not frames.is_generator(frame) or _is_a_context_manager(frame):
        body = _TrioBody(caller, held)
    else:
        # trio forbids a cancel scope around any other `yield`. There the exit reports the loss.
        return None
    body.frame = frame
    return body


def _is_a_context_manager(frame: FrameType | None) -> bool:
    driver = frame and frame.f_back
    return driver is not None and driver.f_code.co_name == "__aenter__"


def innermost(locks: Sequence[RemoteLock], frame: FrameType | None) -> Body | None:
    """The body that holds just these locks, and that this frame is leaving."""
    bodies: list[Body] = [
        body for body in list(locks[0].watchers) if [lock for lock, _ in body.held] == locks
    ]
    own = [body for body in bodies if body.frame is frame]
    if not own and not frames.is_generator(frame):  # an exit stack enters and exits in two frames
        own = [body for body in bodies if not frames.is_generator(body.frame)]
    return own[-1] if own else None

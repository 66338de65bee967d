"""The ways to enter a mutex: a block on the mutex itself, on `m.hold()` or on `m.sync`."""

from __future__ import annotations

import _thread
from collections.abc import Awaitable, Callable
from contextlib import suppress
from types import FrameType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .._backends import bases
from .._ownership import callers
from .._ownership.handle import Handle
from .._runtime import frames
from .._values.errors import MutexError
from .._values.results import ACQUIRED, WaitResult
from .._waiting import drivers, following
from .._waiting.algorithm import Wait, check_timeout
from .._waiting.strategy import LOCAL, Strategy
from . import decorating

if TYPE_CHECKING:
    from .mutex import NamedMutex

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F")


class LockContext(bases.LockContextBase):
    """`with` and `async with`. The base class does the uncontended cases, where it can."""

    __slots__ = ()
    _handle: Handle

    if TYPE_CHECKING:  # AbstractAsyncContextManager asks for coroutines, where awaitables do

        async def __aenter__(self) -> WaitResult: ...
        async def __aexit__(self, kind: object, error: object, traceback: object, /) -> None: ...

    @property
    def _strategy(self) -> Strategy:
        return self._handle.strategy  # type: ignore[no-any-return]

    def _mutex_of(self, handle: Handle) -> NamedMutex:
        """What `on_abandoned` is called with."""
        raise NotImplementedError

    def _wait(self, timeout: float | None) -> Wait:
        return self._strategy.wait_for_any((self._handle,), timeout, callers.current())

    def _enter_slow(self, frame: FrameType | None, place: int = 0) -> WaitResult:
        wait = self._wait(self._timeout).for_block(frame)
        wait.acquisitions[0].place = place
        return drivers.run(wait, drivers.result_or_error, self._mutex_of)

    def _acquire_slow(self, _: object = None, place: int = 0) -> WaitResult:
        wait = self._wait(None)
        wait.acquisitions[0].place = place
        return drivers.run(wait, drivers.result, self._mutex_of)

    def _aenter_slow(self, frame: FrameType | None) -> Awaitable[WaitResult]:
        if following.IS_POSSIBLE and self._handle.strategy is LOCAL:
            return following.acquire(
                self, self._timeout, callers.current(), self._mutex_of, True, frame
            )
        wait = self._wait(self._timeout).for_block(frame)
        return self._strategy.enter_async(wait, drivers.result_or_error, self._mutex_of)

    # Ctrl-C can land in any call, so each of these opens its own `try` before it makes one.

    def _release_slow(self) -> None:
        held = [self._handle]
        try:
            self._strategy.release(held)
        finally:
            if held:
                with suppress(MutexError):
                    self._strategy.release(held)

    def _exit_slow(self, frame: FrameType | None, error: BaseException | None) -> None:
        held = [self._handle]
        try:
            self._strategy.exit(held, self._mutex_of, frame, error)
        finally:
            if held:
                with suppress(MutexError):
                    self._strategy.exit(held, self._mutex_of, frame, error)

    def _aexit_slow(self, frame: FrameType | None, error: BaseException | None) -> Awaitable[None]:
        held = [self._handle]
        try:
            return self._strategy.exit_async(held, self._mutex_of, frame, error)
        finally:
            if held:
                with suppress(MutexError):
                    self._strategy.exit_async(held, self._mutex_of, frame, error)


class _View(LockContext):
    """Another way into the handle of a mutex, which it keeps alive."""

    __slots__ = ("__weakref__",)
    _mutex: NamedMutex

    def __init__(self, mutex: NamedMutex, timeout: float | None = None) -> None:
        self._mutex = mutex
        self._handle = mutex._handle
        self._timeout = timeout

    def _mutex_of(self, handle: Handle) -> NamedMutex:
        return self._mutex

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._mutex, self._timeout)


class Hold(_View):
    """What `NamedMutex.hold` returns: for `with`, for `async with`, or as a decorator."""

    __slots__ = ()

    def __call__(self, function: Callable[P, R]) -> Callable[P, R]:
        return decorating.decorate(self, function)


class SyncMutex(_View):
    """What `NamedMutex.sync` is: the same handle, with the methods of `threading.RLock`.

    Its `acquire` returns a `WaitResult`, not a `bool`. Test that for truth: a success equals 0.
    """

    __slots__ = ()
    # Python looks for Ctrl-C after each call of C code, but not after reading a property.
    _acquired = property(bases.LockContextBase._acquire)
    _acquired_at_once = property(bases.LockContextBase._acquire_at_once)

    def acquire(self, blocking: bool = True, timeout: float | None = -1) -> WaitResult:
        """Wait for the mutex, blocking the thread. A `timeout` of -1 waits for ever."""
        if timeout is None or timeout == -1:
            if blocking:
                return self._acquired  # type: ignore[no-any-return]
            timeout = 0
        elif not blocking:
            raise ValueError("can't specify a timeout for a non-blocking call")
        elif not timeout >= 0:
            raise ValueError(f"timeout must be 0 or more, or -1 to wait for ever, not {timeout!r}")
        elif timeout > _thread.TIMEOUT_MAX:
            raise OverflowError("timeout value is too large")
        if self._acquired_at_once:
            return ACQUIRED
        return drivers.run(self._wait(float(timeout)), drivers.result, self._mutex_of)

    def locked(self) -> bool:
        """Whether anyone owns the mutex."""
        return self._mutex.locked()

    def __repr__(self) -> str:
        return f"{self._mutex!r}.sync"

    def __dir__(self) -> list[str]:
        """Leaves out the properties that would acquire, for `inspect.getmembers` and debuggers."""
        return [name for name in super().__dir__() if not name.startswith("_acquired")]

    # threading.Condition looks for these three.

    def _is_owned(self) -> bool:
        return self._mutex.owned()

    def _release_save(self) -> tuple[int, int, list[FrameType]]:
        state = self._handle.state
        saved = self._handle.depth(), state.blocks, list(state.generators)
        if state.late_releases:  # these releases are the present owner's
            state.acquiring_frames += frames.suspendable_frames()
        for _ in range(saved[0] or 1):
            self.release()
        return saved

    def _acquire_restore(self, saved: tuple[int, int, list[FrameType]]) -> None:
        depth, blocks, generators = saved
        handle = self._handle
        for _ in range(depth):
            # `Condition.wait` can't pass the news on, so it is kept for the next owner.
            if self.acquire().abandoned and handle.options.on_abandoned is None:
                handle.state.abandoned = True
        handle.state.refill_blocks(handle.options.owner(), blocks, generators)


def shortcut(view: type[_View] | None = None) -> Callable[[F], F]:
    """Decorate a method whose usual result the C core can make. See `plain.shortcut`."""
    return lambda method: bases.shortcut(method, view)


def hold(mutex: NamedMutex, timeout: float | None) -> Hold:
    if callable(timeout):
        raise TypeError("Write the decorator with parentheses: @mutex.hold()")
    return Hold(mutex, check_timeout(timeout))

"""The front end's base classes in pure Python. The C core has a twin of each `…Base`."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from types import FrameType, TracebackType, coroutine
from typing import Any, TypeVar

from .._values.errors import MutexError
from .._values.results import ACQUIRED, WaitResult

T = TypeVar("T")
_identify: Callable[[], Any]


def configure(
    identify: Callable[[], Any],
    find_probe: Callable[[str], Any],
    schedulers: tuple[str, str, str],
    acquired: WaitResult,
    task_caller: type[CallerBase],
    known: dict[Any, Any],
    own_error: type[MutexError],
) -> None:
    """Say how to find the caller. The C core uses the probes to know when to ask again.

    For a task of asyncio, it finds a `task_caller` in `known` by the task's id, or makes one.
    """
    global _identify
    _identify = identify


def current_caller() -> Any:
    return _identify()


def forget_caller(*_: object) -> None:
    """Empty the C core's cache of the last caller."""


def shortcut(method: T, view: type[LockContextBase] | None) -> T:
    """Let the C core answer the usual calls of a method that takes at most a timeout.

    The method returns `view(self, timeout)`. Without a view, it is `NamedMutex.acquire`.
    """
    return method


class CallerBase:
    """The fields of a caller that the fast path reads."""

    __slots__ = (
        "empty_blocks",
        "ended",
        "held",
        "is_thread",
        "is_worker",
        "key",
        "task",
        "thread_id",
        "waits",
    )
    held: set[Any]  # at least the states that it owns
    task: Any  # a weak reference, or None
    key: object  # under which a task or green thread is known
    waits: list[Callable[[], None]]  # how to wake each of its waits
    empty_blocks: dict[Any, int]  # by state
    thread_id: int
    is_thread: bool
    is_worker: bool  # a thread other than the main one
    ended: bool


class LocalStateBase:
    """The fields of a mutex's local state that the fast path reads and writes."""

    __slots__ = (
        "abandoned",
        "blocks",
        "context",
        "empty_blocks",
        "generators",
        "has_hooks",
        "late_releases",
        "lines",
        "lock",
        "reentries",
        "releaser",
    )
    lock: Any
    lines: dict[Any, Any]  # waiting tasks; the fast path overtakes none
    reentries: int  # the owner's levels beyond the first
    blocks: int  # how many of its levels are open blocks
    generators: list[FrameType]  # the frames of those blocks that are in generators
    context: Any  # a weak reference to the context in which a thread opened the first, or None
    empty_blocks: int  # open blocks, of any caller, that have no level
    late_releases: int  # levels that owners here abandoned, whose `finally` may yet release them
    releaser: Any  # who is in the middle of the last release, or None
    abandoned: bool  # whether the last release must leave it abandoned
    has_hooks: bool  # whether to call run_hooks() after the last release


class HandleBase:
    """The fields of a handle that the fast path reads."""

    __slots__ = ("abandon_on_error", "closed", "fixed_owner", "may_wait", "state")
    state: Any
    fixed_owner: Any  # who owns instead of the caller, or None
    closed: bool
    may_wait: bool
    abandon_on_error: bool


class QuickLock:
    """A backend's lock that has a fast path."""

    __slots__ = ()
    owner: object | None

    def acquire_quickly(self, owner: Any, is_block: bool, frame: FrameType | None) -> bool:
        """Make this the owner if the mutex is free and was not abandoned."""
        raise NotImplementedError


def _enter(handle: Any, is_block: bool, frame: FrameType | None, needs_task: bool = False) -> bool:
    """Take a free mutex. Every other case is for the slow path."""
    state = handle.state
    if handle.closed or handle.fixed_owner is not None or not handle.may_wait or state.lines:
        return False
    if not isinstance(state.lock, QuickLock) or state.lock.owner is not None:
        return False
    caller = _identify()
    if (needs_task and caller.task is None) or (state.late_releases and not is_block):
        return False
    try:
        state.expect(caller)
        if not state.lock.acquire_quickly(caller, is_block, frame):
            return False
        state.releaser = None
        if is_block:
            state.note_block(caller, frame)
            state.blocks += 1
        return True
    except BaseException:
        state.release_all(caller, False)
        raise


def _leave(handle: Any, is_block: bool, frame: FrameType | None) -> bool:
    """Ctrl-C can land in any call. This releases all the same, or the slow path does."""
    state = handle.state
    if not isinstance(state.lock, QuickLock) or (state.empty_blocks if is_block else handle.closed):
        return False
    before = state.lock.owner, state.reentries
    try:
        caller = handle.fixed_owner or _identify()
        return bool(state.exit_block(caller, frame) if is_block else state.release(caller))
    except BaseException:
        caller = handle.fixed_owner or _identify()
        if before == (state.lock.owner, state.reentries) and before[0] is caller:
            state.exit_block(caller, frame) if is_block else state.release(caller)
        raise


def _leave_several(
    leave: Callable[[FrameType | None, BaseException | None], T],
    frame: FrameType | None,
    error: BaseException | None,
) -> T:
    """A block of several mutexes has no handle. Its exit is repeated if it was interrupted.

    A signal handler can raise anything, so every error but our own counts as an interruption.
    """
    try:
        return leave(frame, error)
    except MutexError:
        raise
    except BaseException:
        with suppress(Exception):  # it had finished after all
            leave(frame, error)
        raise


@coroutine
def _entered(handle: Any, frame: FrameType | None) -> Any:
    """Started before the acquire, so that Ctrl-C can land nowhere but in the `try`."""
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException:
        handle.exit_block(frame)
        raise
    return ACQUIRED


async def _left() -> None:
    pass


class LockContextBase:
    """Something to enter. A subclass has the slow paths. They get the frame that has the block."""

    __slots__ = ("_handle", "_mutex", "_timeout")
    _handle: Any
    _mutex: Any  # only a view has one
    _timeout: float | None
    _enter_slow: Callable[[FrameType | None], WaitResult]
    _aenter_slow: Callable[[FrameType | None], Awaitable[WaitResult]]
    _exit_slow: Callable[[FrameType | None, BaseException | None], None]
    _aexit_slow: Callable[[FrameType | None, BaseException | None], Awaitable[None]]
    _acquire_slow: Callable[[], WaitResult]
    _release_slow: Callable[[], None]
    # Only the C core has this: the fast path for the first in a line. It takes an acquisition,
    # whose result it sets in the same step, the caller, whether this is a block, and its frame.
    _take_turn: Callable[[Any, Any, bool, FrameType | None], bool]

    def __enter__(self) -> WaitResult:
        frame = sys._getframe().f_back
        return ACQUIRED if _enter(self._handle, True, frame) else self._enter_slow(frame)

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._exit_from(sys._getframe().f_back, exc)

    def _exit_from(self, frame: FrameType | None, error: BaseException | None) -> None:
        """`__exit__`, for a block in another frame."""
        try:
            handle = self._handle
        except AttributeError:
            handle = None
        if handle is None:
            _leave_several(self._exit_slow, frame, error)
        elif (error is not None and handle.abandon_on_error) or not _leave(handle, True, frame):
            self._exit_slow(frame, error)

    def __aenter__(self) -> Awaitable[WaitResult]:
        frame = sys._getframe().f_back
        entered = _entered(self._handle, frame)
        next(entered)
        return entered if _enter(self._handle, True, frame, True) else self._aenter_slow(frame)

    def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc: BaseException | None,
        traceback: TracebackType | None,
    ) -> Awaitable[None]:
        frame = sys._getframe().f_back
        if not hasattr(self, "_handle"):
            return _leave_several(self._aexit_slow, frame, exc)
        if (exc is None or not self._handle.abandon_on_error) and _leave(self._handle, True, frame):
            return _left()
        return self._aexit_slow(frame, exc)

    def _acquire(self) -> WaitResult:
        """Take a level by hand, and block until that is possible."""
        return ACQUIRED if _enter(self._handle, False, None) else self._acquire_slow()

    def _acquire_at_once(self) -> bool:
        """Take a level by hand, if the fast path can. False says nothing about the mutex."""
        return _enter(self._handle, False, None)

    def release(self) -> None:
        """Give up one level of ownership. Never waits for another owner."""
        if not _leave(self._handle, False, None):
            self._release_slow()

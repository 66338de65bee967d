"""filelock's interface, so that the import is the only line to change.

A lock here is a remembering mutex that is named after the file, and the OS's lock on that file.
"""

from __future__ import annotations

import _thread
import os
import sys
import warnings
import weakref
from collections.abc import Callable, Coroutine
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any, Generic, NoReturn, ParamSpec, Self, TypeVar

from ._locks import decorating
from ._locks.file import FileHold, Patience
from ._locks.mutex import NamedMutex
from ._ownership import callers
from ._runtime import frames, process
from ._runtime.log import log
from ._values.errors import DeadlockError, MutexTimeoutError
from ._values.keys import name_of_file
from ._values.names import label

__all__ = [
    "AcquireReturnProxy",
    "AsyncAcquireReturnProxy",
    "AsyncFileLock",
    "BaseFileLock",
    "FileLock",
    "SoftFileLock",
    "Timeout",
]

P = ParamSpec("P")
R = TypeVar("R")
_Sync = TypeVar("_Sync", bound="FileLock")
_Async = TypeVar("_Async", bound="AsyncFileLock")

_singletons: weakref.WeakValueDictionary[tuple[type, str], Any] = weakref.WeakValueDictionary()


class Timeout(MutexTimeoutError):
    """The lock did not become free in time. It is a `TimeoutError`.

    Attributes:
        lock_file: The path, as the lock was given it.
    """

    def __init__(self, lock_file: str) -> None:
        super().__init__(lock_file)
        self.lock_file: str = lock_file

    def __str__(self) -> str:
        return f"The file lock {label(str(self.lock_file))} could not be acquired."


def _seconds(value: Any, what: str) -> float:
    try:
        seconds = float(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{what} must be a number of seconds, not {value!r}") from None
    if seconds != seconds or (seconds < 0 and what != "timeout"):
        raise ValueError(f"{what} can't be {value!r}")
    return seconds


def _generator_or_none(frame: FrameType | None) -> FrameType | None:
    return frame if frames.is_generator(frame) else None


class _Singletons(type):
    """Gives the one lock of a path to those who ask for `is_singleton`."""

    if not TYPE_CHECKING:  # they would no longer check the constructor's arguments

        def __call__(cls, *args, **kwargs):
            lock = super().__call__(*args, **kwargs)
            if not getattr(lock, "is_singleton", False):
                return lock
            key = cls, name_of_file(lock.lock_file)
            first = process.exclusively(_singletons.setdefault, key, lock)
            ours, theirs = lock._options(), first._options()
            if differing := [option for option in ours if ours[option] != theirs[option]]:
                raise ValueError(
                    f"The singleton lock of {label(lock.lock_file)} exists already, with another "
                    f"{' and '.join(differing)}."
                )
            return first


class _Lock(metaclass=_Singletons):
    """The options and the counting of levels, which are the same for blocking and async code."""

    _hold: FileHold | None = None
    _blocks = 0  # that are open, including any whose level `release` has taken
    _opened: tuple[str, NamedMutex] | None = None  # and for which working directory

    def __init__(
        self,
        lock_file: str | os.PathLike[str],
        timeout: float = -1,
        mode: int = -1,
        thread_local: bool = True,
        *,
        blocking: bool = True,
        is_singleton: bool = False,
        poll_interval: float = 0.05,
        lifetime: float | None = None,
        context_error_policy: str = "chain",
        close_error_policy: str = "default",
        fallback_to_soft: bool = True,
        preserve_lock_file: bool = False,
        on_acquired: Callable[[int], object] | None = None,
    ) -> None:
        if not isinstance(mode, int):
            raise TypeError(f"mode must be an int, such as 0o660, not {mode!r}")
        if not -1 <= mode <= 0o7777:
            raise ValueError(f"mode must be permission bits, such as 0o660, not {mode!r}")
        if (context_error_policy, close_error_policy) != ("chain", "default"):
            raise ValueError(
                "namedmutex has only context_error_policy='chain' and close_error_policy='default'."
            )
        if lifetime is not None:
            message = "lifetime is ignored: a live holder keeps the lock, and a dead one loses it."
            warnings.warn(message, stacklevel=3)
        self._path = os.fsdecode(lock_file)
        self._is_relative = not os.path.isabs(self._path)
        self._mode = None if mode == -1 else mode
        self._is_shared = not thread_local
        self.timeout = timeout
        self.blocking: bool = blocking
        self.is_singleton: bool = is_singleton
        self.poll_interval: float = _seconds(poll_interval, "poll_interval")
        self.on_acquired: Callable[[int], object] | None = on_acquired

    @property
    def lock_file(self) -> str:
        """The path, as it was given."""
        return self._path

    @property
    def timeout(self) -> float:
        """Seconds that `acquire` waits by default. A negative number waits for ever."""
        return self._timeout

    @timeout.setter
    def timeout(self, value: float | str) -> None:
        self._timeout = _seconds(value, "timeout")

    @property
    def mode(self) -> int:
        """The file's permissions, if any were asked for."""
        return 0o644 if self._mode is None else self._mode

    @property
    def has_explicit_mode(self) -> bool:
        return self._mode is not None

    def is_thread_local(self) -> bool:
        return not self._is_shared

    @property
    def is_locked(self) -> bool:
        """Whether the caller holds the lock through this object."""
        return self._own_hold() is not None

    @property
    def lock_counter(self) -> int:
        """How many times the caller has acquired it."""
        hold = self._own_hold()
        return 0 if hold is None else hold.levels

    @property
    def abandoned(self) -> bool:
        """Whether the caller holds the lock, and the holder before it died inside."""
        hold = self._own_hold()
        return hold is not None and hold.abandoned

    def _options(self) -> dict[str, Any]:
        return {
            "timeout": self._timeout,
            "mode": -1 if self._mode is None else self._mode,
            "thread_local": not self._is_shared,
            "blocking": self.blocking,
            "is_singleton": self.is_singleton,
            "poll_interval": self.poll_interval,
            "on_acquired": self.on_acquired,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._options()), (self._path,)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._path!r} {'held' if self._held() else 'not held'}>"

    # --- Whose it is

    def _held(self) -> FileHold | None:
        """The hold, whoever has it in this process. A fork closes the child's copy of its file."""
        hold = self._hold
        return None if hold is None or hold.file.closed else hold

    def _own_hold(self) -> FileHold | None:
        hold = self._held()
        if hold is None or self._is_shared or self._is_heir(hold.owner):
            return hold
        return hold if hold.mutex._handle.is_owned() else None

    def _is_heir(self, owner: callers.Caller) -> bool:
        """Whether the caller may release for this owner."""
        raise NotImplementedError

    # --- Acquiring

    def _patience(
        self,
        timeout: float | None,
        interval: float | None,
        blocking: bool | None,
        cancel_check: Callable[[], bool] | None,
    ) -> Patience:
        seconds = self._timeout if timeout is None else _seconds(timeout, "timeout")
        if not (self.blocking if blocking is None else blocking):
            seconds = 0
        interval = self.poll_interval if interval is None else _seconds(interval, "poll_interval")
        return Patience(seconds if 0 <= seconds < 1e300 else None, interval, cancel_check)

    def _reenter(self) -> bool:
        hold = self._held()
        if hold is None or not (self._is_shared or hold.mutex._handle.is_owned()):
            return False
        if not hold.levels:  # another thread has released it meanwhile
            return False
        hold.levels += 1
        return True

    def _new_hold(self, generator: FrameType | None) -> FileHold:
        directory, opened = os.getcwd() if self._is_relative else "", self._opened
        if opened is None or (opened[0] != directory and not self._held()):  # one hold at a time
            mutex = NamedMutex(
                name_of_file(self._path),
                owned_by="process" if self._is_shared else "caller",
                remember=True,
            )
            opened = self._opened = directory, mutex
        return FileHold(opened[1], generator)

    def _accept(self, hold: FileHold) -> None:
        try:
            if self.on_acquired is not None:
                self.on_acquired(hold.file.fileno())
        except BaseException:
            self._hold = None
            hold.undo()
            raise

    def _open_block(self) -> Self:
        self._blocks += 1
        if (hold := self._hold) is not None:
            hold.blocks += 1
        return self

    # --- Releasing

    def _release(self, force: bool) -> bool:
        hold = self._own_hold()
        if hold is not None and hold.is_only_a_generators_block() and not self._is_shared:
            hold = hold if hold.mutex._handle.is_owned() else None  # its exit is still to come
        if hold is None and force and (left := self._held()) and left.owner.is_over():
            hold = left
        if hold is not None:
            self._drop(hold, hold.levels if force else 1)
        return hold is not None

    def _exit_block(self) -> None:
        """Anyone may run an exit. But if its level was released early, it must take no other."""
        hold = self._held()
        if hold is not None and hold.blocks != self._blocks:
            hold = self._own_hold()
        self._blocks -= self._blocks > 0
        if hold is not None:
            hold.blocks -= hold.blocks > 0
            self._drop(hold, 1)

    def _drop(self, hold: FileHold, levels: int) -> None:
        if hold.levels > levels:
            hold.levels -= levels
        elif hold.levels:
            hold.levels, self._hold = 0, None
            try:
                hold.end()
            except BaseException:  # after Ctrl-C, nobody else could
                hold.end()
                raise

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not finalizing() and (hold := self._held()) is not None:
            self._drop(hold, hold.levels)

    def __call__(self, function: Callable[P, R]) -> Callable[P, R]:
        """Hold the lock during each call of the function."""
        return decorating.decorate(self, function)


class FileLock(_Lock):
    """A recursive lock on a path, for `with`. It excludes filelock and flock(1) too.

    Args:
        lock_file: The path. The file and its directories are made if they are missing.
        timeout: Seconds until `Timeout` is raised. A negative number waits for ever.
        mode: The permissions of a file that it makes. By default the umask decides.
        thread_local: If false, all who use this object share one hold, and any may release it.
        blocking: If false, try once.
        is_singleton: Give the same object for the same path.
        poll_interval: The most seconds between two tries, while another program has the file.
        on_acquired: Called with the file descriptor when the file has been locked.
    """

    def _is_heir(self, owner: callers.Caller) -> bool:
        caller = callers.current()
        if owner is caller or (owner.task and not owner.is_over()):
            return owner is caller
        return owner.thread_id == _thread.get_native_id() and owner.green is caller.green

    def acquire(
        self,
        timeout: float | None = None,
        poll_interval: float | None = None,
        *,
        poll_intervall: float | None = None,
        blocking: bool | None = None,
        cancel_check: Callable[[], bool] | None = None,
    ) -> AcquireReturnProxy[Self]:
        """Wait for the lock. `with` on the result releases it. `None` takes the lock's setting.

        Raises:
            Timeout: If the time runs out, or `cancel_check` returns true.
            DeadlockError: If the wait would keep the holder from ever releasing.
        """
        interval = poll_interval if poll_intervall is None else poll_intervall
        self._acquire(self._patience(timeout, interval, blocking, cancel_check), sys._getframe(1))
        return AcquireReturnProxy(self)

    def _acquire(self, patience: Patience, frame: FrameType) -> None:
        if self._hold is not None:
            if self._reenter():
                return
            if patience.is_endless and (left := self._own_hold()) and left.owner.task:
                raise self._deadlock(left.owner)
        hold = self._new_hold(_generator_or_none(frame))
        try:
            hold.begin(self._path, self._mode, patience)
        except MutexTimeoutError as error:
            raise Timeout(self._path) from error
        except DeadlockError:
            if hold.owner is None and (owner := hold.mutex._handle.state.lock.owner) is not None:
                raise self._deadlock(owner) from None  # the mutex's own advice does not fit a file
            raise
        self._hold = hold  # before any call, so that after Ctrl-C it can still be released
        self._accept(hold)

    def _deadlock(self, owner: object) -> DeadlockError:
        return DeadlockError(
            f"{label(self._path)} is held by {owner}, which this wait would block. "
            "For tasks that take turns, use AsyncFileLock. "
            "To share the hold, use one FileLock with thread_local=False."
        )

    def release(self, force: bool = False) -> None:
        """Give up one level, or with `force` all. It does nothing if the caller has none."""
        self._release(force)

    def __enter__(self) -> Self:
        if type(self).acquire is FileLock.acquire:
            self._acquire(self._patience(None, None, None, None), sys._getframe(1))
        else:  # subclasses of filelock's count on this call
            self.acquire()
        return self._open_block()

    def __exit__(self, *_: object) -> None:
        if type(self).release is FileLock.release:
            self._exit_block()
        else:
            self.release()


class AsyncFileLock(_Lock):
    """`FileLock` for `async with`, on asyncio and trio. Tasks that share it exclude each other.

    It needs no thread, so `loop`, `run_in_executor` and `executor` have no effect.
    """

    def __init__(
        self,
        lock_file: str | os.PathLike[str],
        timeout: float = -1,
        mode: int = -1,
        thread_local: bool = False,
        *,
        loop: object = None,
        run_in_executor: bool = True,
        executor: object = None,
        **options: Any,
    ) -> None:
        super().__init__(lock_file, timeout, mode, True, **options)  # each task is an owner

    def _is_heir(self, owner: callers.Caller) -> bool:
        return owner.is_over()

    def acquire(
        self,
        timeout: float | None = None,
        poll_interval: float | None = None,
        *,
        blocking: bool | None = None,
        cancel_check: Callable[[], bool] | None = None,
    ) -> Coroutine[Any, Any, AsyncAcquireReturnProxy[Self]]:
        """As `FileLock.acquire`. The task that calls it is the holder, whichever awaits it."""
        patience = self._patience(timeout, poll_interval, blocking, cancel_check)
        return self._acquire(patience, _generator_or_none(sys._getframe(1)), callers.current())

    async def _acquire(
        self, patience: Patience, generator: FrameType | None, caller: callers.Caller
    ) -> AsyncAcquireReturnProxy[Self]:
        with callers.acting_as(caller):
            if not self._reenter():
                hold = self._new_hold(generator)
                try:
                    await hold.begin_async(self._path, self._mode, patience)
                except MutexTimeoutError as error:
                    raise Timeout(self._path) from error
                self._hold = hold
                self._accept(hold)
        return AsyncAcquireReturnProxy(self)

    def release(self, force: bool = False) -> Coroutine[Any, Any, None]:
        """As `FileLock.release`. Once the holder's task has ended, any task may release."""
        return self._release_for(callers.current(), force)

    async def _release_for(self, caller: callers.Caller, force: bool) -> None:
        with callers.acting_as(caller):
            if not self._release(force) and (hold := self._held()) is not None:
                message = "%s stays locked: %s holds it, so %s can't release it."
                log("warning", message, label(self._path), str(hold.owner), str(caller))

    async def __aenter__(self) -> Self:
        if type(self).acquire is AsyncFileLock.acquire:
            patience = self._patience(None, None, None, None)
            await self._acquire(patience, _generator_or_none(sys._getframe(1)), callers.current())
        else:
            await self.acquire()
        return self._open_block()

    async def __aexit__(self, *_: object) -> None:
        if type(self).release is AsyncFileLock.release:
            self._exit_block()
        else:
            await self.release()

    def __enter__(self) -> NoReturn:
        raise NotImplementedError("An AsyncFileLock needs `async with`. For `with`, use FileLock.")

    def __exit__(self, *_: object) -> None:
        """Without this, `with` would fail before `__enter__` can say why."""


class AcquireReturnProxy(Generic[_Sync]):
    """What `FileLock.acquire` returns. `with` on it releases, and does not acquire again."""

    def __init__(self, lock: _Sync) -> None:
        self.lock: _Sync = lock

    def __enter__(self) -> _Sync:
        return self.lock._open_block()

    def __exit__(self, *_: object) -> None:
        FileLock.__exit__(self.lock)


class AsyncAcquireReturnProxy(Generic[_Async]):
    """The same for `async with await lock.acquire()`."""

    def __init__(self, lock: _Async) -> None:
        self.lock: _Async = lock

    async def __aenter__(self) -> _Async:
        return self.lock._open_block()

    async def __aexit__(self, *_: object) -> None:
        await AsyncFileLock.__aexit__(self.lock)


BaseFileLock = FileLock  # for annotations


class SoftFileLock(FileLock):
    """Only for programs that import it as a fallback. Making one is an error."""

    def __init__(self, lock_file: str | os.PathLike[str], *args: Any, **options: Any) -> None:
        raise NotImplementedError(
            f"namedmutex has no SoftFileLock for {label(os.fsdecode(lock_file))}. Use FileLock, or "
            "import both SoftFileLock and Timeout from filelock itself."
        )

"""One hold of a file: its mutex, and then the OS's lock on it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

from .. import _backends
from .._backends.interface import LockedFile
from .._ownership.local_state import LocalState
from .._values.errors import DeadlockError, MutexTimeoutError
from .._values.names import label
from .._values.results import ABANDONED
from .._waiting import sleepers
from .mutex import NamedMutex


class Patience:
    """How long one call may wait, in all and at a time."""

    __slots__ = ("_cancel_check", "_deadline", "_interval", "_nap", "timeout")

    def __init__(
        self, timeout: float | None, interval: float, cancel_check: Callable[[], bool] | None
    ) -> None:
        self.timeout = timeout
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._interval = interval
        self._cancel_check = cancel_check
        self._nap = 0.0005

    @property
    def is_endless(self) -> bool:
        return self.timeout is None and self._cancel_check is None

    def is_over(self) -> bool:
        if self._cancel_check is not None and self._cancel_check():
            return True
        return time.monotonic() >= self._deadline

    def for_the_mutex(self) -> float | None:
        if self._cancel_check is None:
            return self.timeout and self._at_most(self.timeout)
        return self._at_most(self._interval or 0.001)  # a mere try lets no other task run

    def next_nap(self) -> float:
        self._nap = min(2 * self._nap, self._interval)
        return self._at_most(self._nap)

    def _at_most(self, seconds: float) -> float:
        return max(0.0, min(seconds, self._deadline - time.monotonic()))


class FileHold:
    """To the mutex, this is one block. So it lasts until `end`, even if its owner ends first.

    `begin` and `begin_async` raise `MutexTimeoutError` when the patience is over.
    """

    __slots__ = ("_frame", "_has_left", "abandoned", "blocks", "file", "levels", "mutex", "owner")
    file: LockedFile

    def __init__(self, mutex: NamedMutex, generator: FrameType | None) -> None:
        self.mutex = mutex
        self._frame = generator  # the one that acquires, if a generator does
        self.owner: Any = None
        self.abandoned = self._has_left = False
        self.levels = 1
        self.blocks = 0  # how many of the levels are `with` blocks

    def begin(self, path: str, mode: int | None, patience: Patience) -> None:
        try:
            while True:
                if self.owner is not None:
                    break
                view = self.mutex.hold(patience.for_the_mutex())
                try:
                    got = view._enter_slow(self._frame)
                    self.owner = self.mutex._handle.state.lock.owner
                    self.abandoned = got is ABANDONED  # no call, in which Ctrl-C could land
                except MutexTimeoutError:
                    if patience.is_over():
                        raise
            while True:
                if self._try_the_file(path, mode, patience):
                    break
                sleepers.for_blocking_code().sleep((), patience.next_nap())
        except BaseException:
            self.undo()
            raise

    async def begin_async(self, path: str, mode: int | None, patience: Patience) -> None:
        try:
            while True:
                if self.owner is not None:
                    break
                view = self.mutex.hold(patience.for_the_mutex())
                try:
                    got = await view._aenter_slow(self._frame)
                    self.owner = self.mutex._handle.state.lock.owner
                    self.abandoned = got is ABANDONED  # no call, in which Ctrl-C could land
                except MutexTimeoutError:
                    if patience.is_over():
                        raise
            while True:
                if self._try_the_file(path, mode, patience):
                    break
                await sleepers.for_this_task().sleep((), patience.next_nap())
        except BaseException:
            self.undo()
            raise

    def _try_the_file(self, path: str, mode: int | None, patience: Patience) -> bool:
        if (file := _backends.local.try_lock_file(path, mode)) is not None:
            self.file = file
            if self._frame is not None:
                self.mutex._handle.state.on_release(self._close_if_discarded)
            return True
        if patience.is_endless and self.mutex._handle.state.reentries:
            raise DeadlockError(
                f"{self.owner} holds {label(path)} already, through another lock object. "
                "Use that one again, or make both with is_singleton=True."
            )
        if patience.is_over():
            raise MutexTimeoutError(f"Another program or user has locked {label(path)}.")
        return False

    def is_only_a_generators_block(self) -> bool:
        return self._frame is not None and self.levels == self.blocks

    def _close_if_discarded(self, state: LocalState) -> None:
        """The mutex is abandoned when a generator is freed without running its block's exit."""
        if self.blocks and self.is_only_a_generators_block() and state.lock.owner is not self.owner:
            self.file.close()

    def undo(self) -> None:
        """End a hold of which the caller was never told, so an abandonment stays for the next."""
        if self.abandoned:
            self.mutex._handle.state.abandoned = True
        self.end()

    def end(self) -> None:
        """The file goes first, so that the mutex's next owner finds it free. It can be repeated."""
        try:
            if hasattr(self, "file"):
                self.file.close()
        finally:
            owner = None if self._has_left else self.owner
            if owner is not None and self.mutex._handle.state.lock.owner is owner:
                self._has_left = True
                self.mutex._exit_from(self._frame, None)

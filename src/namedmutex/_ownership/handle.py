"""An open handle: a backend's handle, and the options that it was opened with."""

import sys
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any, Literal, NamedTuple, Self

from .._backends import bases
from .._backends.interface import BackendHandle
from .._runtime import frames, process
from .._values.access import SYNCHRONIZE, describe
from .._values.errors import AccessDeniedError, InvalidHandleError, NotOwnerError
from .._values.names import label
from . import callers, postponing
from .acquisition import Acquisition
from .callers import PROCESS, Caller
from .lines import Wakeable
from .local_state import LocalState

OwnedBy = Literal["caller", "process"]


class Options(NamedTuple):
    """The keywords that belong to a handle, and that its duplicates and pickles keep."""

    owned_by: OwnedBy = "caller"
    on_abandoned: Callable[[Any], object] | None = None
    remember: bool = False
    abandon_on_error: bool = False

    def check(self) -> Self:
        if self.owned_by not in ("caller", "process"):
            raise ValueError(f"owned_by must be 'caller' or 'process', not {self.owned_by!r}")
        if self.on_abandoned is not None and not callable(self.on_abandoned):
            raise TypeError(f"on_abandoned must be callable, not {self.on_abandoned!r}")
        for option in ("remember", "abandon_on_error"):
            if not isinstance(value := getattr(self, option), bool):
                raise TypeError(f"{option} must be True or False, not {value!r}")
        return self

    def owner(self) -> Caller:
        """Who would own a mutex that was acquired right now."""
        return PROCESS if self.owned_by == "process" else callers.current()


_DEFAULTS = Options()


class Handle(bases.HandleBase):
    """What a `NamedMutex` wraps. A view such as `mutex.sync` shares it."""

    __slots__ = ("backend_handle", "close_completed", "name", "options", "sleepers", "strategy")
    state: LocalState
    fixed_owner: Caller | None

    def __init__(
        self, backend_handle: BackendHandle, name: str | None, options: Options, strategy: Any
    ) -> None:
        self.name = name
        self.strategy = strategy  # a `_waiting.strategy.Strategy`, for the layers above
        self.options = _DEFAULTS if options == _DEFAULTS else options  # shared, to save memory
        self.sleepers: dict[Wakeable, None] = {}  # closing wakes them
        self.fixed_owner = PROCESS if options.owned_by == "process" else None
        self.may_wait = bool(backend_handle.access & SYNCHRONIZE)
        self.abandon_on_error = options.abandon_on_error
        self.closed = self.close_completed = False
        self.state = LocalState.of(backend_handle.lock)
        self.backend_handle = backend_handle

    @property
    def label(self) -> str:
        return label(self.name)

    def require_open(self) -> BackendHandle:
        """The backend's handle. Raises if this one is closed."""
        if self.closed:
            raise InvalidHandleError(f"The handle of {self.label} is closed.")
        return self.backend_handle

    def require(self, right: int, purpose: str) -> BackendHandle:
        """The same, if it has this right. `purpose` completes "To … the mutex"."""
        backend_handle = self.require_open()
        if right & ~backend_handle.access:
            raise AccessDeniedError(
                f"To {purpose} {self.label}, the handle needs {describe(right)}, and it has "
                f"{describe(backend_handle.access)}. Ask for it with access=."
            )
        return backend_handle

    def new_acquisition(self, caller: Caller) -> Acquisition:
        if self.closed or not self.may_wait:
            self.require(SYNCHRONIZE, "wait for")
        acquisition = Acquisition(self.fixed_owner or caller)
        acquisition.handle = self
        if self.state.late_releases:
            acquisition.stack = frames.suspendable_frames()
        return acquisition

    def is_owned(self) -> bool:
        return self.state.is_owned_by(self.options.owner())

    def depth(self) -> int:
        """How many times the caller has acquired it."""
        self.require_open()
        return self.state.reentries + 1 if self.is_owned() else 0

    def release(self) -> None:
        self.require_open()
        owner = self.options.owner()
        if not self.state.release(owner):
            raise self._not_owner(owner)

    def abandon(self) -> None:
        """Release all the caller's levels, and have the next owner told."""
        self.state.abandon(self.options.owner())

    def exit_block(self, frame: FrameType | None, error: BaseException | None = None) -> None:
        """Any task or thread may call this, also once the handle is closed."""
        owner = self.options.owner()
        failed = (
            self.abandon_on_error and error is not None and not isinstance(error, GeneratorExit)
        )
        if not self.state.exit_block(owner, frame, failed):
            self.require_open()
            raise self._not_owner(owner)

    def _not_owner(self, caller: Caller) -> NotOwnerError:
        owner = self.state.living_owner()
        message = f"{self.label} can't be released by {caller}, which does not own it."
        if owner is PROCESS:
            message += " Release it through a handle with owned_by='process'."
        elif owner is not None:
            message += f" Its owner is {owner}."
            if caller is not PROCESS:
                message += " To release from another task or thread, use owned_by='process'."
        return NotOwnerError(message)

    def close(self) -> None:
        process.exclusively(self._close)

    def _close(self) -> None:
        """Ctrl-C can end this anywhere, so each step can be repeated."""
        if self.close_completed:
            return
        self.closed = True
        owner: Any = self.state.lock.owner
        if owner is not None and (self.state.blocks or (self.options.remember and self.name)):
            # The last close would destroy the mutex, and let others in beside the block. One that
            # remembers would stay, but the first release destroys any mutex without a handle.
            self.state.drop(self.backend_handle)
        else:
            self.backend_handle.close()
        if owner is not None:  # it may have been destroyed, and the ownership with it
            self.state.forget(owner)
            if self.state.lock.owner is None:
                postponing.flush(self.state)
        for sleeper in list(self.sleepers):
            sleeper.wake()
        self.close_completed = True

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not finalizing() and hasattr(self, "backend_handle") and not self.close_completed:
            process.exclusively_later(
                self._close if self.closed else partial(self.state.drop, self.backend_handle)
            )

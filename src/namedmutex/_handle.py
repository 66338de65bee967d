"""An open handle: a backend's handle, and the options that it was opened with."""

import sys
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from . import _backends, _callers, _process
from ._access import SYNCHRONIZE, describe
from ._backends import bases
from ._backends.seam import Native, Request
from ._callers import PROCESS, Caller
from ._errors import AccessDeniedError, InvalidHandleError, NotOwnerError
from ._names import label
from ._ownership import Claim, Record

if TYPE_CHECKING:
    from ._sleeping import Sleeper

OwnedBy = Literal["caller", "process"]


class Options(NamedTuple):
    owned_by: OwnedBy = "caller"
    on_abandoned: Callable[[Any], object] | None = None

    def check(self) -> Self:
        if self.owned_by not in ("caller", "process"):
            raise ValueError(f"owned_by must be 'caller' or 'process', not {self.owned_by!r}")
        if self.on_abandoned is not None and not callable(self.on_abandoned):
            raise TypeError(f"on_abandoned must be callable, not {self.on_abandoned!r}")
        return self

    def owner(self) -> Caller:
        """Who would own a mutex that was acquired right now."""
        return PROCESS if self.owned_by == "process" else _callers.current()


class Handle(bases.Handle):
    __slots__ = ("finished", "name", "native", "options", "sleepers")
    record: Record
    fixed_owner: Caller | None

    def __init__(self, native: Native, name: str | None, options: Options) -> None:
        self.name = name
        self.options = options
        self.sleepers: dict[Sleeper, None] = {}
        self.fixed_owner = PROCESS if options.owned_by == "process" else None
        self.may_wait = bool(native.access & SYNCHRONIZE)
        self.closed = self.finished = False
        self.record = Record.of(native.lock)
        self.native = native

    @property
    def label(self) -> str:
        return label(self.name)

    def open_native(self) -> Native:
        if self.closed:
            raise InvalidHandleError(f"The handle of {self.label} is closed.")
        return self.native

    def require(self, right: int, purpose: str) -> Native:
        native = self.open_native()
        if right & ~native.access:
            raise AccessDeniedError(
                f"To {purpose} {self.label}, the handle needs {describe(right)}, and it has "
                f"{describe(native.access)}. Ask for it with access=."
            )
        return native

    def claim(self, caller: Caller) -> Claim:
        if self.closed or not self.may_wait:
            self.require(SYNCHRONIZE, "wait for")
        claim = Claim(self.fixed_owner or caller)
        claim.handle = self
        return claim

    def is_owned(self) -> bool:
        return self.record.is_owned_by(self.options.owner())

    def depth(self) -> int:
        """How many times the caller has acquired it."""
        self.open_native()
        return self.record.reentries + 1 if self.is_owned() else 0

    def release(self) -> None:
        self.open_native()
        owner = self.options.owner()
        if not self.record.release(owner):
            raise self._not_owner(owner)

    def exit_block(self, frame: FrameType | None) -> None:
        """Any task or thread may call this, also once the handle is closed."""
        owner = self.options.owner()
        if not self.record.exit_block(owner, frame):
            self.open_native()
            raise self._not_owner(owner)

    def _not_owner(self, caller: Caller) -> NotOwnerError:
        holder = self.record.living_holder()
        message = f"{self.label} can't be released by {caller}, which does not own it."
        if holder is PROCESS:
            message += " Release it through a handle with owned_by='process'."
        elif holder is not None:
            message += f" Its owner is {holder}."
            if caller is not PROCESS:
                message += " To release from another task or thread, use owned_by='process'."
        return NotOwnerError(message)

    def close(self) -> None:
        _process.exclusively(self._close)

    def _close(self) -> None:
        """Ctrl-C can end this anywhere, so each step can be repeated."""
        if self.finished:
            return
        self.closed = True
        holder: Any = self.record.lock.holder
        if holder is not None and self.record.blocks:
            self.record.drop(self.native)  # the last close would destroy it, and let others in
        else:
            self.native.close()
        if holder is not None:  # it may have been destroyed, and the ownership with it
            self.record.forget(holder)
        for sleeper in list(self.sleepers):
            sleeper.wake()
        self.finished = True

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not finalizing() and hasattr(self, "native") and not self.finished:
            _process.soon(self._close if self.closed else partial(self.record.drop, self.native))


def connect(
    request: Request, options: Options, initial_owner: bool, bind: Callable[[Handle], None]
) -> None:
    """Get a handle and pass it to `bind`. If anything fails, nothing stays open or owned."""
    claim = native = None
    if initial_owner:
        claim = Claim(options.owner())
        request = request._replace(initial=claim)
    try:
        native = _backends.choose(request.location).connect(request)
        handle = Handle(native, request.name and request.name.text, options)
        if claim is not None and claim.result is not None:
            handle.record.accept(claim)
        bind(handle)
    except BaseException:
        if native is not None:
            if claim is not None:
                Record.of(native.lock).undo(claim)
            _process.exclusively(native.close)
        raise

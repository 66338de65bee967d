"""`NamedSemaphore`: one mutex for each slot, and one more as the door at which waiters queue."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from .._backends.interface import Request
from .._objects.descriptions import describe, request_from
from .._objects.locations import Location
from .._objects.opening import request_to_create
from .._ownership import callers
from .._ownership.acquisition import Acquisition
from .._ownership.handle import Handle, Options
from .._security import Security
from .._values.access import MAXIMUM_ALLOWED
from .._values.errors import InvalidHandleError
from .._values.mistakes import refuses_with
from .._values.names import label
from .._values.results import ABANDONED, Owner
from .._waiting import drivers
from .._waiting.algorithm import Wait, check_timeout
from . import limits, sharing
from .mutex import NamedMutex
from .slot_hold import Shortcut, SlotHold


class HeldSlot(NamedTuple):
    """What `NamedSemaphore.hold` yields."""

    index: int  # type: ignore[assignment]
    """From 0 to `limit - 1`. No other holder has the same."""
    abandoned: bool
    """Whether the slot's last holder ended without releasing it."""


@refuses_with("A NamedSemaphore is no context manager. Write `{with} semaphore.hold():`.")
class NamedSemaphore:
    """Lets at most `limit` tasks, threads and processes in at once, each in a slot of its own.

    A dead holder's slot comes back, and its next holder is told. The constructor creates the
    semaphore, or opens it if it exists. It needs no running loop.

    Args:
        name: As for `NamedMutex`. A mutex of the same name is unrelated.
        limit: The number of slots, 1 to 64.
        location: A directory or a `postgresql://` URL, in place of the machine's default.
        security: Who may use the semaphore, if this call creates it.
        on_abandoned: Called with a slot's index, once it is held, if its last holder died inside.
            It may be async when the block is. If it raises, the slot stays abandoned.
        remember: Let an abandonment outlive the semaphore's last user.
        abandon_on_error: Leave the slot abandoned when a block ends by an exception or a
            cancellation.

    Raises:
        MutexError: With code 87, if the semaphore is in use with another limit.
    """

    def __init__(
        self,
        name: str | bytes,
        limit: int,
        *,
        location: Location = None,
        security: Security = None,
        on_abandoned: Callable[[int], object] | None = None,
        remember: bool = True,
        abandon_on_error: bool = False,
    ) -> None:
        if name is None:
            raise TypeError("A semaphore needs a name, not None.")
        request = request_to_create(name, MAXIMUM_ALLOWED, location, security)
        if request.inheritable:
            raise ValueError("A semaphore can't be inherited. Let the child open it by name.")
        options = Options("caller", on_abandoned, remember, abandon_on_error)
        self._open(request, limits.check_limit(limit), options.check())

    def _open(self, request: Request, limit: int, options: Options) -> None:
        """If anything fails, nothing stays open."""
        assert request.name is not None
        self._name, self._options = request.name.text, options
        with ExitStack() as undo:

            def opened(mutex: NamedMutex) -> NamedMutex:
                undo.callback(mutex.close)
                return mutex

            self._agreement = limits.agree(request, limit)
            for mutex in reversed(self._agreement):
                opened(mutex)
            self._door = opened(limits.open_part(request, limits.DOOR))
            slots = [
                opened(limits.open_part(request, str(index), _options_of_slot(options, index)))
                for index in range(limit)
            ]
            agreement = [mutex._handle for mutex in reversed(self._agreement)]
            for mutex in (self._door, *slots):
                mutex._strategy.keep_with(mutex._handle, agreement)
            self._mutex_by_handle = {mutex._handle: mutex for mutex in slots}
            self._shortcuts = [
                Shortcut(mutex, HeldSlot(index, False)) for index, mutex in enumerate(slots)
            ]
            self._slots = slots
            undo.pop_all()

    @property
    def name(self) -> str:
        """The name as it was given."""
        return self._name

    @property
    def limit(self) -> int:
        """The number of slots."""
        return len(self._slots)

    def hold(self, timeout: float | None = None) -> SlotHold:
        """Hold the lowest free slot in a `with` or `async with` block, or in a decorated function.

        The block gets a `HeldSlot`. A nested `hold` takes another slot. If `timeout` seconds pass
        first, `MutexTimeoutError` is raised and the body is skipped.
        """
        if callable(timeout):
            raise TypeError("Write the decorator with parentheses: @semaphore.hold()")
        return SlotHold(self, None if timeout is None else check_timeout(timeout))

    def _acquire(self, timeout: float | None = None) -> tuple[HeldSlot, NamedMutex]:
        """Take a slot by hand, or raise `MutexTimeoutError`. Its mutex's `release` frees it."""

        def outcome(wait: Wait, won: list[Acquisition]) -> tuple[HeldSlot, NamedMutex]:
            if not won:
                raise wait.timeout_error()
            return self._describe(won[0]), self._mutex_by_handle[won[0].handle]

        return drivers.run(self._wait(check_timeout(timeout)), outcome, self._mutex_by_handle.get)

    def _wait(self, timeout: float | None) -> Wait:
        door = self._require_open()
        handles = [*self._mutex_by_handle, door]
        wait = door.strategy.wait_for_slot(handles, timeout, callers.current())
        wait.label = label(self._name)
        return wait  # type: ignore[no-any-return]

    def _describe(self, won: Acquisition) -> HeldSlot:
        return HeldSlot(list(self._mutex_by_handle).index(won.handle), won.result is ABANDONED)

    def _require_open(self) -> Handle:
        """The door's handle."""
        if self._door.closed:
            raise InvalidHandleError(f"The semaphore {label(self._name)} is closed.")
        return self._door._handle

    def owners(self) -> list[Owner | None]:
        """Who holds each slot, or `None` where nobody does. A dead holder does not count."""
        self._require_open()
        return [mutex.owner() for mutex in self._slots]

    def close(self) -> None:
        """Close this object, and end its waits. An open block keeps its slot until it exits."""
        states = [handle.state for handle in self._mutex_by_handle]
        held = [state for state in states if state.lock.owner is not None]
        if held and not self._door.closed:
            # The limit stands until the last of these hooks is dropped, and the handles with it.
            twins = [mutex.duplicate() for mutex in self._agreement]
            for state in held:
                state.on_release(partial(_keep, twins))
        for mutex in (self._door, *self._slots, *self._agreement):
            mutex.close()

    def __getstate__(self) -> dict[str, Any]:
        """A stored format. Add keys with defaults, and never change one."""
        return {
            **describe(self._require_open()),
            "name": self._name,
            "access": MAXIMUM_ALLOWED,
            "limit": self.limit,
            "on_abandoned": self._options.on_abandoned,
            "remember": self._options.remember,
            "abandon_on_error": self._options.abandon_on_error,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        request = request_from(state)
        options = Options(
            "caller", state["on_abandoned"], state["remember"], state["abandon_on_error"]
        )
        with sharing.namespace_of(request):
            self._open(request, state["limit"], options)

    def __repr__(self) -> str:
        if not hasattr(self, "_slots"):
            return f"<{type(self).__name__} not opened>"
        try:
            state = f"{sum(mutex.locked() for mutex in self._slots)} of {self.limit} held"
        except OSError:
            state = "closed" if self._door.closed else "unreachable"
        return f"<{type(self).__name__} {self._name!r} {state}>"


def _options_of_slot(options: Options, index: int) -> Options:
    if (repair := options.on_abandoned) is None:
        return options
    return options._replace(on_abandoned=lambda _: repair(index))


def _keep(handles: object, _: object) -> None:
    """A hook that only keeps handles from being collected."""

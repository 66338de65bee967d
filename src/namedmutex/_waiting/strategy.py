"""How a handle is waited for and released. One strategy is chosen when the handle opens."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator, Iterable, Sequence
from types import FrameType
from typing import Any, Protocol, TypeVar

from .._ownership.callers import Caller
from .._ownership.handle import Handle
from .._values.errors import MutexError
from . import drivers
from .algorithm import Wait, WaitForAll
from .slots import WaitForSlot

T = TypeVar("T")


class _Done:
    """An awaitable that has finished already."""

    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


async def _left() -> None:
    pass


class Losable(Protocol):
    """A block that depends on mutexes which can be lost. Its exits raise if they were."""

    def check(self) -> None: ...
    def cancel_on_loss(self, caller: Caller, frame: FrameType | None) -> None: ...
    def exit(self, release: Callable[[], None], error: BaseException | None) -> None: ...
    def exit_async(
        self, release: Callable[[], None], error: BaseException | None
    ) -> Awaitable[None]: ...


class Strategy:
    """This one suits a backend that answers at once, and never takes a mutex from a live owner.

    A backend across a network has a subclass, which must also accept local handles.
    """

    has_fence = False
    wait_for_any: type[Wait] = Wait
    wait_for_all: type[Wait] = WaitForAll
    wait_for_slot: type[Wait] = WaitForSlot

    def enter_async(
        self, wait: Wait, outcome: drivers.Outcome[T], mutex_of: drivers.MutexOf
    ) -> Awaitable[T]:
        """Wait, and enter an `async with` block."""
        return drivers.run_async(wait, outcome, mutex_of)

    # Each way out removes a handle from `held` as it releases that, so Ctrl-C may repeat it.

    def release(self, held: list[Handle]) -> None:
        """Release a level of one mutex by hand."""
        held.pop().release()

    def exit(
        self,
        held: list[Handle],
        mutex_of: drivers.MutexOf,
        frame: FrameType | None,
        error: BaseException | None,
    ) -> None:
        """Leave a `with` block of one mutex."""
        held.pop().exit_block(frame, error)

    def exit_async(
        self,
        held: list[Handle],
        mutex_of: drivers.MutexOf,
        frame: FrameType | None,
        error: BaseException | None,
    ) -> Awaitable[None]:
        """Leave an `async with` block of one mutex. The call releases, and not the `await`."""
        self.exit(held, mutex_of, frame, error)
        return _left()

    def exit_last(
        self, held: list[Handle], frame: FrameType | None, error: BaseException | None
    ) -> None:
        """One step of `exit_several`, for a handle of a subclass. It waits for nothing."""
        raise NotImplementedError

    def exit_several(
        self,
        held: list[Handle],
        mutex_of: drivers.MutexOf,
        frame: FrameType | None,
        error: BaseException | None,
    ) -> None:
        """Leave a `with` block of several."""
        failure = None
        while held:
            try:
                if held[-1].strategy is LOCAL:  # inline, so it needs no more stack than the enter
                    exit_from = mutex_of(held[-1])._exit_from
                    del held[-1]  # Ctrl-C can land after a call, such as pop(), but not here
                    exit_from(frame, error)
                else:
                    held[-1].strategy.exit_last(held, frame, error)
            except RecursionError:  # which would recur in every round
                raise
            except Exception as caught:  # which must not keep the others held
                failure = caught
        if failure is not None:
            raise failure

    def exit_several_async(
        self,
        held: list[Handle],
        mutex_of: drivers.MutexOf,
        frame: FrameType | None,
        error: BaseException | None,
    ) -> Awaitable[None]:
        self.exit_several(held, mutex_of, frame, error)
        return _Done()

    def losable(self, handles: Sequence[Handle]) -> Losable | None:
        """A watch on mutexes that this process owns, or `None` if they can't be lost."""
        return None

    def is_lost(self, handle: Handle) -> bool:
        """Whether the backend has taken the mutex away from its owner in this process."""
        return False

    def fence(self, handle: Handle) -> int:
        raise MutexError(f"{handle.label} has no fence: only a mutex on PostgreSQL has one.", 50)

    def lifeline(self, handle: Handle) -> int | None:
        """A file descriptor that must stay open for the mutex to stay held, if there is one."""
        return None

    def keep_with(self, handle: Handle, others: Sequence[Handle]) -> None:
        """Have a forked child that uses this mutex keep the others alive too, in this order."""

    def after_close(self, handle: Handle) -> None:
        """Let other processes see that the handle is closed."""


LOCAL = Strategy()


def strategy_for(handles: Iterable[Handle]) -> Strategy:
    """One that suits all of these handles."""
    strategies = (handle.strategy for handle in handles)
    return next((each for each in strategies if each is not LOCAL), LOCAL)

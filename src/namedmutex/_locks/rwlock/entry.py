"""The protocol: how a reader or a writer gets in, and out again.

    A reader                            A writer
    takes the door                      takes `writer`, and then the door
    looks whether `data` is abandoned   waits for each seat in turn, and frees it again
    takes a free seat                   takes `data`
    releases the door                   … and keeps all three until it leaves

Each wait is a mutex's. The steps are generators, so that they are written once: in blocking code
they never yield, and in a task they yield what its waits do.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from functools import cache, partial
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

from ..._ownership.acquisition import Acquisition
from ..._ownership.callers import Caller
from ..._ownership.handle import Handle
from ..._ownership.local_state import LocalState
from ..._values.errors import DeadlockError, MutexTimeoutError, NotOwnerError
from ..._values.results import ABANDONED, ACQUIRED, WaitResult
from ..._waiting import drivers, sleepers
from ..._waiting.algorithm import Wait
from ..._waiting.background import Job
from ..._waiting.strategy import LOCAL, Losable
from ..mutex import NamedMutex
from .mutexes import FIRST_SEAT, seats_below
from .readers import Seat, Share, Sitting

if TYPE_CHECKING:
    from .lock import NamedRWLock

T = TypeVar("T")
Steps = Generator[Any, Any, T]

_GRACE = 1.0  # seconds after a reader's timeout, for other readers to clear the door
_GLANCE = 0.02  # seconds between two looks for a writer, during that time


@cache
def _quiet(kind: Any) -> type[Wait]:
    class Quiet(kind):  # type: ignore[misc]
        """A wait for a part that guards no data, so that its abandonment is no news."""

        def finish(self) -> list[Acquisition]:
            won: list[Acquisition] = super().finish()
            for acquisition in won:
                acquisition.result = ACQUIRED
            return won

    return Quiet


class Entry:
    """One block, from before its wait until its exit.

    It notes each thing before it takes it, so `undo` is right wherever the steps were cut short.
    """

    # Most reads need none of these.
    block: LocalState | None = None  # a reader's; its `lock` is a `Share`
    losable: Losable | None = None
    held: list[Handle] | None = None  # what a writer is yet to release
    result = ACQUIRED
    _waits: tuple[Wait, ...] = ()

    def __init__(self, lock: NamedRWLock, caller: Caller, frame: FrameType | None) -> None:
        self.lock = lock
        self.caller = caller
        self.frame = frame

    def steps(self, writes: bool, timeout: float | None, blocks: bool) -> Steps[None]:
        """Get in and set `result`, or raise. `blocks` says whether waits block the thread."""
        self._mutexes = self.lock._require_open()
        self._verb = "write" if writes else "read"
        self._timeout, self._blocks = timeout, blocks
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        if not blocks and self.caller.task is None:
            raise sleepers.no_task_error()
        yield from self._write() if writes else self._read()
        if self.losable is not None and not blocks:
            self.losable.cancel_on_loss(self.caller, self.frame)

    # --- Reading

    def read_quickly(self) -> bool:
        """Get in if the door is free, the data is clean and the usual seat is ours or free."""
        mutexes, caller = self.lock._mutexes, self.caller
        door = mutexes.quick_door
        state = door._handle.state
        if state.lock.owner is not None:
            return False
        try:
            if not door._acquire():
                return False
            is_in = not mutexes.is_dirty() and self._sit_quickly()
            if is_in:
                block: Any = self.block
                block.lock.open(block, self.frame, ACQUIRED)
            door.release()
        except BaseException:
            state.release_all(caller, False)
            raise
        return is_in

    def _sit_quickly(self) -> bool:
        readers = self.lock._readers
        share, block = self._new_share()
        if (sitting := readers.sitting) is not None and share.join(sitting, block):
            return True
        share.join(sitting := Sitting(), block)
        acquisition, path = Acquisition(sitting), readers.path
        for depth, seat in enumerate(path, 1):
            sitting.path = path[:depth]
            if seat.mutex._handle.state.lock.try_acquire(acquisition, True):
                readers.sitting = sitting
                return True
        return False

    def _new_share(self) -> tuple[Share, LocalState]:
        share = Share(self.lock._readers, self.caller)
        self.block = block = LocalState(share)  # type: ignore[arg-type]
        return share, block

    def _read(self) -> Steps[None]:
        mutexes = self._mutexes
        share, block = self._new_share()
        if not self._join_without_waiting(share, block):
            yield from self._pass_door()
            if not mutexes.data._handle.is_owned() and (yield from self._ask(mutexes.is_dirty)):
                self.result = ABANDONED
                if mutexes.data._handle.options.on_abandoned is not None:
                    yield from self._repair()
            yield from self._sit(share, block)
            self._check(mutexes.door)
        assert share.sitting is not None
        self.losable = self._check(share.sitting.path[-1].mutex)
        share.open(block, self.frame, self.result)
        self._release_waits()  # not sooner, or a signal handler could wait for this very reader

    def _join_without_waiting(self, share: Share, block: LocalState) -> bool:
        """Pass a waiting writer if it waits for a reader that can't leave before this one is in."""
        other = self.lock._readers.share_of(self.caller) or self._reader_in_the_way()
        sitting = None if other is None else other.sitting
        if other is None or sitting is None or self._mutexes.data._handle.state.lock.owner:
            return False
        self.result = other.result
        return share.join(sitting, block)

    def _reader_in_the_way(self) -> Share | None:
        """A reader of this process that can't go on while the caller waits."""
        readers, door = self.lock._readers, self._mutexes.door._handle
        if not readers.blocks:
            return None
        if self._blocks or not door.state.lines:
            readers.drop_the_lost()
        wait = Wait((), None, self.caller)
        wait.start(sleepers.for_blocking_code() if self._blocks else sleepers.for_this_task())
        for share, block in list(readers.blocks.items()):
            owner = share.owner
            may_be = owner and owner is not self.caller and (self._blocks or owner.is_thread)
            if owner and may_be and wait._is_in_the_way_of(owner, block):
                return share
        return None

    def _pass_door(self) -> Steps[None]:
        """Other readers are no reason to time out: they are in the door for a moment only."""
        door, writer = self._mutexes.door, self._mutexes.writer
        seconds = self._remaining()
        while not (yield from self._take(door, seconds)):
            if (yield from self._ask(writer.locked)):
                yield from self._give_up(writer, "writes or waits to write")
            if time.monotonic() > self._deadline + _GRACE:
                yield from self._give_up(door, "is stuck on its way in")
            seconds = _GLANCE

    def _repair(self) -> Steps[None]:
        """Become the writer. Whoever finds that another was first stays a reader."""
        self._release_waits()
        yield from self._close_door()
        self.result = ACQUIRED
        if (yield from self._ask(self._mutexes.is_dirty)):
            yield from self._take_data()
            self._waits[-1].acquisitions[0].result = ACQUIRED  # so that its release is a clean one
            self._release_last()

    def _sit(self, share: Share, block: LocalState) -> Steps[None]:
        readers, mutexes = self.lock._readers, self._mutexes
        sitting = readers.sitting
        if sitting is not None and share.join(sitting, block):
            if not mutexes.strategy.is_lost(sitting.path[-1].mutex._handle):
                return
            sitting.leave(share)
        share.join(sitting := Sitting(), block)
        path, depth = readers.path, 0
        while True:
            if depth == len(path):
                number = seats_below(path[-1].number)[os.urandom(1)[0] % 2] if path else FIRST_SEAT
                path += (Seat(number, (yield from self._ask(partial(mutexes.open_seat, number)))),)
            seat = path[depth].mutex
            depth += 1
            sitting.path = path[:depth]
            if mutexes.strategy.is_lost(seat._handle):
                yield from self._ask(seat.owner)  # which gets the lost handle back
            elif (yield from self._take(seat, 0, sitting)):
                break
        self._waits = self._waits[:-1]  # the seat is the sitting's to release
        self.lock._require_open()
        readers.sitting, readers.path = sitting, path

    # --- Writing

    def _write(self) -> Steps[None]:
        mutexes = self._mutexes
        if not mutexes.data._handle.is_owned():
            self._check_for_deadlock()
        yield from self._close_door()
        yield from self._take_data()
        self.held = [mutex._handle for mutex in mutexes.fixed]
        self.losable = self._check(*mutexes.fixed)

    def _check_for_deadlock(self) -> None:
        label = self._mutexes.label
        if self.lock._readers.share_of(self.caller) or self._mutexes.door._handle.is_owned():
            raise DeadlockError(
                f"Writing {label} would wait for ever, because {self.caller} is reading it. "
                "Leave the read block first, or take the write side from the start."
            )
        if (share := self._reader_in_the_way()) is not None:
            advice = (
                "It needs the thread that this wait would block. In a task, use `async with`."
                if self._blocks
                else "It can't leave before this loop ends. Read inside the loop instead."
            )
            raise DeadlockError(f"{label} is being read by {share.owner}. {advice}")

    def _close_door(self) -> Steps[None]:
        if not (yield from self._take(self._mutexes.writer, self._remaining())):
            yield from self._give_up(self._mutexes.writer, "writes or waits to write")
        if not (yield from self._take(self._mutexes.door, self._remaining())):
            yield from self._give_up(self._mutexes.door, "reads")

    def _take_data(self) -> Steps[None]:
        mutexes = self._mutexes
        numbers = [] if mutexes.data._handle.is_owned() else [FIRST_SEAT]
        while numbers:
            number = numbers.pop()
            if (seat := (yield from self._ask(partial(mutexes.find_seat, number)))) is not None:
                yield from self._outwait(seat)
                numbers += seats_below(number)
        if not (got := (yield from self._take(mutexes.data, self._remaining()))):
            yield from self._give_up(mutexes.data, "writes")
        self.result = got

    def _outwait(self, seat: NamedMutex) -> Steps[None]:
        """Wait until the seat is free. Nobody can take it again, because the door is ours."""
        self.lock._awaited_seats.add(seat)
        try:
            self.lock._require_open()
            if not (yield from self._take(seat, self._remaining())):
                yield from self._give_up(seat, "reads")
            self._release_last()
        finally:
            self.lock._awaited_seats.discard(seat)
            seat.close()

    # --- The steps' tools

    def _remaining(self) -> float | None:
        if not self._timeout:
            return self._timeout
        return max(self._deadline - time.monotonic(), 1e-6)  # on a server, 0 waits for the answer

    def _take(
        self, mutex: NamedMutex, seconds: float | None, sitting: Sitting | None = None
    ) -> Steps[WaitResult]:
        """Wait for a part. If that succeeds, the wait is the last of `_waits`."""
        kind: Any = self._mutexes.strategy.wait_for_any
        is_data = mutex is self._mutexes.data
        wait = (kind if is_data else _quiet(kind))((mutex._handle,), seconds, self.caller)
        if sitting is None:
            wait.for_block(self.frame)
        else:
            wait.acquisitions[0].owner, wait.acquisitions[0].thread_id = sitting, 0
        if is_data:
            # On Windows a keeper then owns it, whose release can't lag behind that of the door.
            wait.acquisitions[0].thread_id = 0
        self._waits += (wait,)
        if self._blocks:
            got = drivers.run(wait, drivers.result, self._lock_to_repair)
        else:
            got = yield from drivers.run_async(
                wait, drivers.result, self._lock_to_repair
            ).__await__()
        if not got:
            self._waits = self._waits[:-1]
        return got

    def _lock_to_repair(self, _: Handle) -> NamedRWLock:
        self._check(*self._mutexes.fixed)
        return self.lock

    def _ask(self, function: Callable[[], T]) -> Steps[T]:
        """Call a function that may have to ask a server."""
        if self._mutexes.strategy is LOCAL or (self._blocks and not self._timeout):
            return function()
        job = Job.shared(object(), function, f"the server of {self._mutexes.label}")
        try:
            if self._blocks:
                return job.wait(self._remaining())
            return (yield from job.wait_async(self._remaining()).__await__())
        except MutexTimeoutError:
            raise self._timeout_error("the server does not answer") from None

    def _check(self, *mutexes: NamedMutex) -> Losable | None:
        """Raise if one was lost. What was taken after that, on a new connection, proves nothing."""
        losable = self._mutexes.strategy.losable([mutex._handle for mutex in mutexes])
        if losable is not None:
            losable.check()
        return losable

    def _give_up(self, part: NamedMutex, deed: str) -> Steps[None]:
        self._release_waits()
        owner = None
        with suppress(OSError):
            owner = yield from self._ask(part.owner)
        raise self._timeout_error(f"{owner or 'another process'} {deed}")

    def _timeout_error(self, cause: str) -> MutexTimeoutError:
        return MutexTimeoutError(
            f"Waited {self._timeout:g} s in vain to {self._verb} {self._mutexes.label}: {cause}."
        )

    # --- Leaving. Ctrl-C can cut these short, and then they are repeated.

    def _release_last(self) -> None:
        self._waits[-1].undo()
        self._waits = self._waits[:-1]

    def _release_waits(self) -> None:
        while self._waits:
            self._release_last()

    def undo(self) -> None:
        """Give back whatever the steps took. An abandonment stays for the next."""
        self._release_waits()
        if self.block is not None:
            self.block.release_all(self.caller, False)

    def release(self, frame: FrameType | None, error: BaseException | None) -> None:
        """Leave the block, whose exit runs in this frame."""
        if (block := self.block) is not None:
            is_the_parents = block.blocks and block.lock.owner is None
            block.release_all(self.caller, False)
            if is_the_parents:
                raise NotOwnerError(f"{block.lock.label} is read by the parent of this process.")
        elif self.held:
            by_handle = {mutex._handle: mutex for mutex in self._mutexes.fixed}
            LOCAL.exit_several(self.held, by_handle.__getitem__, frame, error)

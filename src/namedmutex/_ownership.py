"""Who owns an object in this process, how deeply, and which tasks wait in line for it."""

from __future__ import annotations

import _thread
import weakref
from collections import OrderedDict
from collections.abc import Callable
from types import FrameType
from typing import TYPE_CHECKING, Any, cast

from . import _blocks, _process
from ._backends import bases
from ._backends.seam import Lock, Native
from ._callers import PROCESS, Caller
from ._results import ACQUIRED, WaitResult

if TYPE_CHECKING:
    from ._backends.seam import Ticket
    from ._handle import Handle
    from ._sleeping import Sleeper

_with_lines: set[Record] = set()


class Claim:
    """One attempt to own one mutex."""

    __slots__ = (
        "frame",
        "handle",
        "holder",
        "is_block",
        "is_open",
        "nested",
        "place",
        "result",
        "thread_id",
        "ticket",
    )
    handle: Handle

    def __init__(self, holder: Caller) -> None:
        self.holder = holder
        self.thread_id = holder.thread_id
        self.result: WaitResult | None = None
        self.nested = False
        self.is_block = False  # as opposed to a level that is taken by hand
        self.is_open = False  # whether that block has been counted
        self.frame: FrameType | None = None  # the one that enters the block
        self.place = 0
        self.ticket: Ticket | None = None


class _Line(OrderedDict[Claim, "Sleeper"]):
    thread_id = 0


class Record(bases.Record):
    """The owner is `lock.holder`: the backend sets it in the same step as it takes the mutex.

    The owner has `reentries + 1` levels. `blocks` of them are open blocks, and the others were
    taken by hand. An open block keeps the mutex even after its owner has ended, and whoever runs
    its exit releases it.

    Python switches threads and runs signal handlers only at calls and loops, so the lines here
    that test and set without a call are indivisible.
    """

    __slots__ = ("hooks", "orphans")
    lock: Lock
    lines: dict[Any, _Line]  # by event loop

    def __init__(self, lock: Lock) -> None:
        self.lock = lock
        self.lines = {}
        self.generators = []
        self.context = self.releaser = None
        self.reentries = self.blocks = self.empty_blocks = 0
        self.abandoned = self.untidy = False
        self.hooks: tuple[Callable[[Record], None], ...] = ()
        self.orphans: list[Native] = []

    @staticmethod
    def of(lock: Lock) -> Record:
        record = Record(lock) if lock.record is None else lock.record
        if lock.record is None:  # unless another thread was faster
            lock.record = record
        return cast(Record, lock.record)

    # --- Who owns it

    def is_owned_by(self, caller: Caller) -> bool:
        """Whether the running code counts as the owner, and so may acquire again."""
        holder: Any = self.lock.holder
        if holder is None or holder is PROCESS or caller is PROCESS:
            return holder is caller
        if holder is caller and (not self.blocks or _blocks.is_entered(self.context)):
            return True
        if self.generators and _blocks.is_called_from(self.generators):
            return True
        return bool(holder.is_being_unwound())

    def living_holder(self) -> Caller | None:
        """The owner, if it is in this process. One that has ended gives the mutex up here."""
        holder: Any = self.lock.holder
        if holder is not None and holder.is_over():
            holder.finish()
            self.outlive(holder)
        return cast("Caller | None", self.lock.holder)

    def outlive(self, owner: Caller) -> None:
        """The owner has ended. Abandon what it holds, unless a block is open."""
        if self.lock.holder is not owner:
            owner.held.discard(self)
        elif not self.blocks:
            self.abandon(owner)
            owner.warn_of_abandoning(self.lock.label)
        elif self.blocks == sum(map(_blocks.was_discarded, list(self.generators))):
            self.abandon(owner)  # no exit will ever run

    # --- Acquiring

    def expect(self, caller: Caller) -> None:
        """Call this before each attempt."""
        caller.held.add(self)
        if self.lock.holder is None:  # a fork or a destruction leaves these behind
            self.reentries = self.blocks = 0
            self.abandoned = False
            del self.generators[:]

    def reenter(self, claim: Claim) -> bool:
        holder, caller = self.lock.holder, claim.holder
        if holder is PROCESS or not self.is_owned_by(caller):
            return False
        if self.lock.holder is not holder or self.releaser not in (None, caller):
            return False  # another thread has run the exit of its last block meanwhile
        self.reentries += 1
        claim.nested = True
        claim.result = ACQUIRED
        return True

    def accept(self, claim: Claim) -> None:
        """Count a claim that has succeeded."""
        if not claim.nested:
            claim.holder.held.add(self)
            self.releaser = None
        if claim.is_block:
            self.note_block(claim.holder, claim.frame)
            self.blocks += 1
            claim.is_open = True

    def note_block(self, caller: Caller, frame: FrameType | None) -> None:
        """Note what `is_owned_by` needs to know of a block that is about to open."""
        if not self.blocks:
            self.context = weakref.ref(_blocks.current_context()) if caller.is_thread else None
        if frame is not None and _blocks.is_generator(frame):
            self.generators.append(frame)

    def undo(self, claim: Claim) -> None:
        """Take back a claim's success. Its caller was never told, so an abandonment stays."""
        holder: Any = self.lock.holder
        if claim.result is None:
            self.forget(claim.holder)
        elif not claim.nested:
            self.give_up(claim.holder, claim.result.abandoned)
        elif holder is not None:
            if claim.is_block:
                self.forget_generator(claim.frame)
            self._drop_level(holder, claim.holder, claim.is_open)
        claim.result = None
        claim.nested = claim.is_open = False

    # --- Releasing

    def release(self, caller: Caller) -> bool:
        """Release a level by hand. Return false if the caller has none."""
        holder: Any = self.lock.holder
        has_level_by_hand = holder is caller and self.reentries >= self.blocks
        if not has_level_by_hand and not self.is_owned_by(caller):
            return False
        if self.reentries >= self.blocks:
            return self._drop_level(holder, caller, False)
        if holder is caller and not self.generators and _blocks.is_closing_a_frame():
            return False  # a dead owner's `finally`, run by the collector inside our block
        self.empty_block(caller, 1)
        return self._drop_level(holder, caller, True)

    def exit_block(self, caller: Caller, frame: FrameType | None) -> bool:
        """Release a block's level, whoever entered it. Return false if there is none."""
        if caller.empty_blocks.get(self):
            self.empty_block(caller, -1)
            return self.release(caller)
        holder: Any = self.lock.holder
        if holder is None or (holder is PROCESS) != (caller is PROCESS):
            return False
        if not self.blocks:  # acquired by hand, and left to `ExitStack.push`
            return self.release(caller)
        self.forget_generator(frame)
        return self._drop_level(holder, caller, True)

    def empty_block(self, caller: Caller, count: int) -> None:
        """Count the caller's blocks whose level is gone, after `release()` inside or a fork.

        The exit of such a block must not release another owner's.
        """
        self.empty_blocks += count
        if total := caller.empty_blocks.pop(self, 0) + count:
            caller.empty_blocks[self] = total

    def refill_blocks(self, caller: Caller, count: int, generators: list[FrameType]) -> None:
        """Give empty blocks the levels that their owner has taken again by hand."""
        if count:
            self.note_block(caller, None)
            self.blocks, self.generators = count, generators
            self.empty_block(caller, -count)

    def forget_generator(self, frame: FrameType | None) -> None:
        if frame is not None and frame in self.generators:
            self.generators.remove(frame)

    def _drop_level(self, owner: Caller, caller: Caller, is_block: bool) -> bool:
        if self.lock.holder is not owner:
            return False
        self.blocks -= is_block
        del self.generators[self.blocks :]
        if self.reentries:
            self.reentries -= 1
            if owner.ended:
                self.outlive(owner)
            return True
        self.releaser, abandoned = caller, self.abandoned
        try:
            return self.give_up(owner, abandoned)
        except BaseException:
            if owner is caller is not PROCESS:  # anyone else's may be a new ownership by now
                self.give_up(owner, abandoned)
            raise
        finally:
            if self.releaser is caller:
                self.releaser = None

    def abandon(self, owner: Caller) -> None:
        self.give_up(owner, True)

    def give_up(self, owner: Caller, abandoned: bool) -> bool:
        """Release, at any depth."""
        if self.lock.holder is owner:
            abandoned, self.abandoned = abandoned or self.abandoned, False
            self.reentries = self.blocks = 0
            del self.generators[:]
        given = self.lock.give(owner, abandoned)
        self.forget(owner)
        if self.untidy:
            self.tidy()
        return given

    def forget(self, caller: Caller) -> None:
        if self.lock.holder is not caller:
            caller.held.discard(self)

    # --- After the release

    def on_release(self, hook: Callable[[Record], None]) -> None:
        """Call this once, after the next release."""
        if hook not in self.hooks:
            self.hooks += (hook,)
        self.untidy = True

    def tidy(self) -> None:
        hooks, self.hooks, self.untidy = self.hooks, (), False
        for hook in hooks:
            hook(self)

    def drop(self, native: Native) -> None:
        """Close a backend's handle. While the mutex is owned, one stays, to keep it alive."""
        if self.orphans and self.orphans[0] is not native:
            native.close()
        else:
            self.orphans[:] = [native]
            self._close_orphan()

    def _close_orphan_soon(self) -> None:
        _process.soon(self._close_orphan)

    def _close_orphan(self) -> None:
        if self.orphans:
            self.on_release(Record._close_orphan_soon)  # first: the owner may be leaving right now
            if self.lock.holder is None:
                self.orphans.pop().close()

    # --- The line of each event loop. Only its first task competes with everyone else.

    def has_line(self, loop: object) -> bool:
        for other in list(self.lines):
            if other is not loop and hasattr(other, "is_closed") and other.is_closed():
                self._close_line(other)  # its tasks will never run again
        return loop in self.lines

    def join_line(self, claim: Claim, sleeper: Sleeper) -> None:
        _with_lines.add(self)
        if (line := self.lines.get(sleeper.loop)) is None:
            line = self.lines[sleeper.loop] = _Line()
            line.thread_id = _thread.get_native_id()
        line[claim] = sleeper

    def has_line_in(self, thread_id: int) -> bool:
        return thread_id in [line.thread_id for line in list(self.lines.values())]

    def is_first(self, claim: Claim, loop: object) -> bool:
        return next(iter(self.lines.get(loop, ())), claim) is claim

    def leave_line(self, claim: Claim, loop: object) -> None:
        if (line := self.lines.get(loop)) is None:
            return
        was_first = claim not in line or next(iter(line)) is claim
        line.pop(claim, None)
        if not line:
            self._close_line(loop)
        elif was_first:
            next(iter(line.values())).wake()

    def _close_line(self, loop: object) -> None:
        self.lines.pop(loop, None)
        if not self.lines:
            _with_lines.discard(self)


@_process.in_forked_child
def _forget_the_parents_tasks() -> None:
    while _with_lines:
        _with_lines.pop().lines.clear()

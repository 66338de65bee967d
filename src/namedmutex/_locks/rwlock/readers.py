"""Who reads in this process. All of its readers share one seat.

Python switches threads and runs signal handlers only at calls and loops, so the lines here that
test and set without a call are indivisible. Whatever gives something up can be repeated.
"""

from __future__ import annotations

import weakref
from types import FrameType
from typing import Any, NamedTuple

from ..._ownership.callers import Caller
from ..._ownership.local_state import LocalState
from ..._runtime import frames, process
from ..._values.results import ACQUIRED, WaitResult
from ..mutex import NamedMutex


class Seat(NamedTuple):
    """A mutex that a process owns for as long as it reads."""

    number: int
    mutex: NamedMutex


class Sitting(Caller):
    """Owns a seat from the first reader's coming until the last one's leaving."""

    __slots__ = ("is_closed", "kept_open", "path", "shares")

    def __init__(self) -> None:
        super().__init__()
        self.path: tuple[Seat, ...] = ()  # from the first seat down to its own
        self.shares: dict[Share, LocalState] = {}
        self.kept_open: tuple[NamedMutex, ...] = ()  # in place of handles that were closed
        self.is_closed = False

    def is_over(self) -> bool:
        """A writer of this process asks while it waits. That is when lost readers are dropped."""
        for block in list(self.shares.values()):
            block.living_owner()
        return False

    def leave(self, share: Share) -> None:
        self.shares.pop(share, None)
        if not self.shares:
            self.is_closed = True
            if path := self.path:
                path[-1].mutex._handle.state.release_all(self, False)
            self.path = self.kept_open = ()

    def __str__(self) -> str:
        return "a reader"


class Share:
    """One block's share of a sitting.

    It poses as a backend's lock under a `LocalState`, which so applies the block rules to it.
    """

    __slots__ = ("label", "owner", "readers", "result", "sitting")

    def __init__(self, readers: Readers, owner: Caller) -> None:
        self.readers = readers
        self.label = readers.label
        self.owner: Caller | None = owner
        self.sitting: Sitting | None = None
        self.result: WaitResult = ACQUIRED

    def join(self, sitting: Sitting, block: LocalState) -> bool:
        """Return false if its last reader has left."""
        self.sitting = sitting
        sitting.shares[self] = block
        if sitting.is_closed:
            sitting.leave(self)  # we may have interrupted that reader before it freed the seat
            return False
        return True

    def open(self, block: LocalState, frame: FrameType | None, result: WaitResult) -> None:
        """From here on the owner counts as a reader."""
        owner: Any = self.owner
        self.result = result
        block.note_block(owner, frame)
        block.blocks = 1
        owner.held.add(block)
        self.readers.blocks[self] = block

    def release(self, owner: object, abandoned: bool) -> bool:
        if self.sitting is not None:
            self.sitting.leave(self)
        self.readers.blocks.pop(self, None)
        self.owner = self.sitting = None
        return True


class Readers:
    """One lock's readers in this process. All of its `NamedRWLock` objects share this."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.blocks: dict[Share, LocalState] = {}  # those that are open
        self.sitting: Sitting | None = None  # the latest; it is set only inside the door
        self.path: tuple[Seat, ...] = ()  # seats that stay open for the next sitting

    @staticmethod
    def of(door: NamedMutex, label: str) -> Readers:
        return process.exclusively(_by_door.setdefault, door._handle.state, Readers(label))

    def share_of(self, caller: Caller) -> Share | None:
        """The share of a block that the running code is inside."""
        blocks = list(self.blocks.items())
        generators = {frame for _, block in blocks for frame in block.generators}
        is_unclear = frames.is_closing_a_frame() or frames.is_called_from(generators)
        for share, block in blocks:
            if (is_unclear or share.owner is caller) and block.is_owned_by(caller):
                return share
        return None

    def drop_the_lost(self) -> None:
        """End the blocks of tasks that will never go on."""
        for block in list(self.blocks.values()):
            block.living_owner()


_by_door: weakref.WeakValueDictionary[LocalState, Readers] = weakref.WeakValueDictionary()


@process.in_forked_child
def _forget_the_parents_readers() -> None:
    for readers in list(_by_door.values()):
        for share in readers.blocks:
            share.owner = share.sitting = None
        readers.blocks.clear()
        readers.sitting = None

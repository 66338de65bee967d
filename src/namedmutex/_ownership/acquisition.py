"""One attempt to own one mutex."""

from __future__ import annotations

from types import FrameType
from typing import TYPE_CHECKING

from .._backends.interface import QueueEntry
from .._values.results import WaitResult
from .callers import Caller

if TYPE_CHECKING:
    from .handle import Handle


class Acquisition:
    """It says what has been taken so far, so that an interrupted attempt can be undone."""

    __slots__ = (
        "entry",
        "frame",
        "handle",
        "is_block",
        "is_open",
        "nested",
        "owner",
        "place",
        "result",
        "stack",
        "thread_id",
    )
    handle: Handle

    def __init__(self, owner: Caller) -> None:
        self.owner = owner  # who will own the mutex
        self.thread_id = owner.thread_id
        self.result: WaitResult | None = None  # until it succeeds
        self.nested = False  # whether it succeeded because the caller owned the mutex already
        self.is_block = False  # as opposed to a level that is taken by hand
        self.is_open = False  # whether that block has been counted
        self.frame: FrameType | None = None  # the one that enters the block
        self.stack: tuple[FrameType, ...] = ()  # see `LocalState._is_late`
        self.place = 0  # in the backend's queue, if the C core has begun the wait
        self.entry: QueueEntry | None = None

"""What the front end does differently for a lock across a network: answers take time, and it can
be lost."""

from typing import TYPE_CHECKING

from ... import _lazy

if TYPE_CHECKING:
    from .holding import check, enter, hold_of, leave, leave_async, release, settle
    from .waiting import RemoteWait, RemoteWaitForAll
else:
    __getattr__ = _lazy.loader(
        globals(),
        {
            "holding": ("check", "enter", "leave", "leave_async", "release", "settle", "tenure_of"),
            "waiting": ("RemoteWait", "RemoteWaitForAll"),
        },
    )

__all__ = [
    "RemoteWait",
    "RemoteWaitForAll",
    "check",
    "enter",
    "leave",
    "leave_async",
    "release",
    "settle",
    "tenure_of",
]

"""What a wait returns, and what is known about an owner."""

from enum import IntEnum
from typing import NamedTuple

from .mistakes import refuses_with


@refuses_with(
    "The result of acquire() is no context manager, and has not released the mutex. "
    "Write `{with} mutex:` or `{with} mutex.hold(timeout):`."
)
class WaitResult(IntEnum):
    """How a wait ended. It is true exactly when the caller owns the mutex."""

    ACQUIRED = 0
    """The caller owns the mutex."""
    ABANDONED = 0x80
    """The caller owns the mutex, and the last owner ended without releasing it."""
    TIMEOUT = 0x102
    """The time ran out. The caller does not own the mutex."""

    def __bool__(self) -> bool:
        return self is not TIMEOUT

    @property
    def abandoned(self) -> bool:
        """Whether what the mutex guards may be half changed."""
        return self is ABANDONED

    def __str__(self) -> str:
        return self.name


ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT


class Owner(NamedTuple):
    """Who owned a mutex when it was looked at. A field that the OS can't tell is `None`."""

    pid: int | None = None
    thread_id: int | None = None
    """As `threading.get_native_id()` gives it."""
    held_for: float | None = None
    """Seconds."""
    process_name: str | None = None
    user: str | None = None
    status: str | None = None
    """One of psutil's status strings, such as `"sleeping"` or `"stopped"`."""
    host: str | None = None
    """The name of the owner's machine. Only a mutex on PostgreSQL has it."""

    def __str__(self) -> str:
        text = "another process" if self.pid is None else f"process {self.pid}"
        if self.host:
            text += f" on {printable(self.host)}"
        if details := [part for part in (self.process_name, self.user, self.status) if part]:
            text += f" ({printable(', '.join(details))})"
        return text if self.held_for is None else f"{text} for {self.held_for:.1f} s"


def printable(text: str) -> str:
    """Escape control characters, so that a terminal or a log shows the text and obeys none."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

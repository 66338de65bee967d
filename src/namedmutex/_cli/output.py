"""Writing for people. Names come from other processes, so a terminal must obey none of it."""

from __future__ import annotations

import errno
import re
import sys
from contextlib import suppress
from typing import TextIO

from .._values.results import printable

# A URL can land anywhere in a mistyped command line, and be quoted, or cut short, in the complaint.
_PASSWORDS = r"(?is)(://[^:/@]*:)(?:.*(?=@)|.*(?=\.\.\.'))|(password=)[^&\s]*"


def write(stream: TextIO | None, text: str) -> None:
    """Write at once, and escape what the stream's encoding lacks."""
    if stream is None:
        return
    encoding = stream.encoding or "ascii"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:  # its word for a closed pipe
            raise BrokenPipeError(errno.EPIPE, error.strerror) from error
        raise


def say(*lines: str) -> None:
    write(sys.stdout, "".join(f"{printable(line)}\n" for line in lines))


def without_passwords(text: str) -> str:
    return re.sub(_PASSWORDS, r"\1\2***", text)


def complain(message: str, *more: str) -> None:
    lines = [*f"namedmutex: {without_passwords(message)}".split("\n"), *more]
    with suppress(OSError):
        write(sys.stderr, "".join(f"{printable(line.expandtabs())}\n" for line in lines))


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if not hours:
        return f"{minutes} min {rest} s"
    return f"{hours} h {minutes} min" if hours < 48 else f"{hours // 24} d {hours % 24} h"


def width(text: str) -> int:
    """In columns of a terminal."""
    from unicodedata import east_asian_width

    return sum(2 if east_asian_width(character) in "WF" else 1 for character in text)

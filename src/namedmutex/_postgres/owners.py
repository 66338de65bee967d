"""What an owner writes about itself, and what others make of it."""

from __future__ import annotations

import os
import socket

from .._runtime import process
from .._values.results import Owner
from .table import Row


def this_process() -> dict[str, object]:
    """The columns that each acquire fills in."""
    me = process.describe_owner(os.getpid(), None, None)
    return {
        "host": _storable(socket.gethostname()),
        "pid": me.pid,
        "process_name": _storable(me.process_name),
        "user": _storable(me.user),
    }


def describe(row: Row | None) -> Owner | None:
    if row is None or not row.is_owned:
        return None
    if not row.describes_owner:
        return Owner()
    status = None
    if row.host == _storable(socket.gethostname()) and 0 < row.pid < 2**31:
        # Containers can share a host name, and number their processes each in its own way.
        here = process.describe_owner(row.pid, None, None)
        if (_storable(here.process_name), _storable(here.user)) == (row.process_name, row.user):
            status = here.status
    held_for = max(row.held_for, 0.0)
    return Owner(row.pid, row.thread_id, held_for, row.process_name, row.user, status, row.host)


def _storable(text: str | None) -> str | None:
    """ASCII suits a database of any encoding."""
    return text and text.encode("ascii", "backslashreplace").decode()

"""From the mutexes that a listing shows to the read-write lock that they make up."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ..._backends.interface import ObjectInfo
from ..._values.results import Owner
from .mutexes import DATA, SEAT, WRITER


class RWLockInfo(NamedTuple):
    """A read-write lock, as a listing saw it."""

    writer: Owner | None
    readers: list[Owner]  # one for each process
    next_writer: Owner | None  # it has stopped new readers, and waits for the present ones
    abandoned: bool  # whether the next to come will be told of a dead writer
    waiters: int


def summarize(parts: Mapping[str, ObjectInfo]) -> RWLockInfo:
    """`parts` are one lock's mutexes, by the `part` that `parse_part` gives."""
    owners = {part: seen.owner or Owner() for part, seen in parts.items() if seen.state == "owned"}
    # `writer` has the same owner as `data`, and also knows its thread.
    first = owners.get(WRITER)
    writer = None
    if DATA in owners:
        writer = owners[DATA]._replace(thread_id=first and first.thread_id)
    readers = [owner for part, owner in sorted(owners.items()) if part.startswith(SEAT)]
    waiters = sum(seen.waiters or 0 for seen in parts.values())
    abandoned = DATA in parts and parts[DATA].state == "abandoned"
    return RWLockInfo(writer, readers, None if writer else first, abandoned, waiters)

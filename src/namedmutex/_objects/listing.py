"""`list_mutexes`: who has my lock?"""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

from .._backends.interface import ObjectInfo
from .._values.names import LOCAL
from .._values.results import Owner
from .locations import Location, parse_location
from .opening import backend_for
from .parts import parse_part

if TYPE_CHECKING:
    from .._security.models import SecurityDescriptor


class MutexInfo(NamedTuple):
    """A named mutex, as `list_mutexes` saw it. What the backend can't tell is `None`."""

    name: str
    """The shortest spelling that opens it: `Local\\` is left out."""
    state: Literal["free", "owned", "abandoned", "unknown"]
    """`"abandoned"` means free, and that the next owner will be told of a dead one."""
    owner: Owner | None
    waiters: int | None
    """How many threads and event loops wait. The tasks of one loop count as one."""
    descriptor: SecurityDescriptor | None
    """`None` also if the caller lacks `READ_CONTROL`."""


def list_mutexes(location: Location = None) -> list[MutexInfo]:
    """The live named mutexes that the caller may see, sorted by name.

    Looking never takes a mutex or uses up an abandonment. The answer is a snapshot, and may be
    out of date when it is returned. Semaphores and read-write locks are left out: the command
    `namedmutex list` shows those.

    Args:
        location: A directory or a `postgresql://` URL, in place of the machine's default.
    """
    return [_describe(seen) for seen in object_infos(location) if parse_part(seen.name) is None]


def _describe(seen: ObjectInfo) -> MutexInfo:
    descriptor = None
    if seen.descriptor is not None:
        from .._security.models import from_plain

        descriptor = from_plain(seen.descriptor)
    return MutexInfo(seen.name, seen.state, seen.owner, seen.waiters, descriptor)


def object_infos(location: Location) -> list[ObjectInfo]:
    """The same with the parts of other locks, and plain descriptors, which need no pydantic."""
    where = parse_location(location)
    found = backend_for(where)[0].survey(where)
    return sorted((s._replace(name=short_name(s.name)) for s in found), key=lambda s: s.name)


def short_name(canonical: str) -> str:
    return canonical.removeprefix(f"{LOCAL}\\")

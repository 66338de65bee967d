"""From the mutexes that a backend shows to the locks that users know."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

from .. import _backends
from .._backends.interface import ObjectInfo
from .._locks import limits
from .._locks.rwlock import listing as rwlocks
from .._objects.listing import object_infos, short_name
from .._objects.locations import is_url, parse_location
from .._objects.parts import Kind, parse_part, part_name
from .._values import names
from .._values.access import Descriptor
from .._values.results import Owner


class Holder(NamedTuple):
    """One process that holds a listed lock."""

    owner: Owner
    role: Literal["owner", "reader", "writer"] = "owner"
    slot: int | None = None


class LockInfo(NamedTuple):
    """A lock of any kind, as it was seen. What is unknown is `None`."""

    name: str  # without `Local\`
    kind: Literal["mutex", "semaphore", "rwlock"]
    state: str  # as for a mutex
    holders: list[Holder]
    waiters: int | None
    descriptor: Descriptor | None
    limit: int | None = None
    other_user: str | None = None  # whose `Local\` name it is, if not the caller's


def survey(location: str | None, everyones: bool) -> list[LockInfo]:
    """Sorted by name, and of one name the caller's mutex first."""
    found = _assemble(object_infos(location))
    if everyones and not is_url(where := parse_location(location)):
        for user, theirs in _backends.local.survey_others(where).items():
            found += [lock._replace(other_user=user) for lock in _assemble(theirs)]
    return sorted(found, key=lambda lock: (lock.name, lock.other_user or "", lock.kind))


def listed_name(kind: str, name: str) -> str:
    """What a listing calls the lock of this name. The parts of a lock cut a long name short."""
    whole = names.parse(name)
    if kind == "mutex":
        return short_name(whole.canonical)
    part = parse_part(part_name("rwlock" if kind == "rwlock" else "semaphore", whole, "any"))
    assert part is not None
    return short_name(part.name)


def _assemble(mutexes: Iterable[ObjectInfo]) -> list[LockInfo]:
    alone: list[LockInfo] = []
    parts: dict[tuple[Kind, str], dict[str, ObjectInfo]] = defaultdict(dict)
    for seen in mutexes:
        if (part := parse_part(seen.name)) is None:
            alone.append(_mutex(seen))
        else:
            parts[part.kind, short_name(part.name)][part.part] = seen
    built = {
        (kind, name): (_rwlock if kind == "rwlock" else _semaphore)(name, its_parts)
        for (kind, name), its_parts in parts.items()
    }
    for index, mutex in enumerate(alone):
        # A plain `run` holds a mutex and the read-write lock of the same name. That is one lock.
        key: tuple[Kind, str] = "rwlock", _name_of_twin(mutex)
        if (twin := built.get(key)) is not None and _is_held_alike(mutex, twin):
            del built[key]
            if mutex.waiters is not None:
                alone[index] = mutex._replace(waiters=mutex.waiters + (twin.waiters or 0))
    return [*alone, *built.values()]


def _name_of_twin(mutex: LockInfo) -> str:
    try:
        return listed_name("rwlock", mutex.name)
    except ValueError:  # anyone can write any name into a file or a row
        return mutex.name


def _is_held_alike(mutex: LockInfo, rwlock: LockInfo) -> bool:
    owners = [("writer", each.owner.pid, each.owner.host) for each in mutex.holders]
    writers = [(each.role, each.owner.pid, each.owner.host) for each in rwlock.holders]
    return mutex.state == rwlock.state != "free" and owners == writers


def _mutex(seen: ObjectInfo) -> LockInfo:
    holders = [] if seen.owner is None else [Holder(seen.owner)]
    name = short_name(seen.name)
    return LockInfo(name, "mutex", seen.state, holders, seen.waiters, seen.descriptor)


def _semaphore(name: str, parts: dict[str, ObjectInfo]) -> LockInfo:
    info = limits.summarize(parts)
    holders = [Holder(owner or Owner(), slot=slot) for slot, owner in info.holders.items()]
    state = _state(holders, bool(info.abandoned), parts)
    return LockInfo(name, "semaphore", state, holders, info.waiters, _descriptor(parts), info.limit)


def _rwlock(name: str, parts: dict[str, ObjectInfo]) -> LockInfo:
    info = rwlocks.summarize(parts)
    holders = [] if info.writer is None else [Holder(info.writer, "writer")]
    holders += [Holder(reader, "reader") for reader in info.readers]
    state = _state(holders, info.abandoned, parts)
    return LockInfo(name, "rwlock", state, holders, info.waiters, _descriptor(parts))


def _state(holders: list[Holder], abandoned: bool, parts: dict[str, ObjectInfo]) -> str:
    if holders:
        return "owned"
    if abandoned:
        return "abandoned"
    return "unknown" if any(seen.state == "unknown" for seen in parts.values()) else "free"


def _descriptor(parts: dict[str, ObjectInfo]) -> Descriptor | None:
    """The door's, which every user must pass. Of a remembered abandonment, another part's."""
    return (parts.get("door") or parts[min(parts)]).descriptor

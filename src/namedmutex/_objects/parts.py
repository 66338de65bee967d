"""The names of the mutexes from which a semaphore or a read-write lock is built.

They are a stored format: `Global\\gpus` has the part `Global\\namedmutex.semaphore/gpus/door`.
A name that is too long for that is cut, and ends in `#` and a hash of the whole.
"""

from __future__ import annotations

from hashlib import sha256
from typing import Literal, NamedTuple, cast

from .._values.names import LOCAL, MAX_UNITS, Name, utf16

Kind = Literal["semaphore", "rwlock"]
_PREFIX = "namedmutex."
_LONGEST_PART = 16
_DIGITS = 32


class Part(NamedTuple):
    """One mutex of a semaphore or a read-write lock."""

    kind: Kind
    name: str  # of the whole lock, canonical
    part: str


def part_name(kind: Kind, whole: Name, part: str) -> str:
    """The mutex name of one part. `part` is short, and has no slash."""
    head, leaf = f"{whole.scope}\\{_PREFIX}{kind}/", utf16(whole.leaf)
    room = 2 * (MAX_UNITS - 1 - _LONGEST_PART) - len(utf16(head))
    if len(leaf) <= room:
        return f"{head}{whole.leaf}/{part}"
    start = leaf[: max(room - 2 * (_DIGITS + 1), 0)].decode("utf-16-le", "ignore")
    return f"{head}{start}#{sha256(leaf).hexdigest()[:_DIGITS]}/{part}"


def parse_part(listed: str) -> Part | None:
    """What a mutex is a part of, or `None` if it stands alone."""
    scope, _, leaf = listed.rpartition("\\")  # a listing leaves `Local\` out
    head, _, rest = leaf.partition("/")
    name, _, part = rest.rpartition("/")
    if not name or head not in (f"{_PREFIX}semaphore", f"{_PREFIX}rwlock"):
        return None
    return Part(cast(Kind, head.removeprefix(_PREFIX)), f"{scope or LOCAL}\\{name}", part)

"""How the users of a semaphore agree on its limit, and how a listing shows it.

Two mutexes that nobody acquires say the limit by existing. They go with the last user.

| Part | Is open in |
|---|---|
| `claim-4` | everyone who has asked for the limit 4 |
| `limit-4` | those of them who found no other claim, or found `limit-4` |

Each opens its claim before it looks for others, so two limits can't both miss each other. If they
find each other, the higher withdraws its claim until the lower has won or gone.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import NamedTuple

from .._backends.interface import ObjectInfo, Request
from .._objects.parts import part_name
from .._ownership.handle import Options
from .._values import names
from .._values.errors import AccessDeniedError, MutexError, MutexNotFoundError
from .._values.results import Owner
from .mutex import NamedMutex

MAX_LIMIT = 64
DOOR, _CLAIM, _LIMIT = "door", "claim-", "limit-"
_PATIENCE = 30.0  # seconds for a rival that is still opening, and may be stopped
_PLAIN = Options()


def check_limit(limit: int) -> int:
    if isinstance(limit, bool) or not hasattr(limit, "__index__"):
        raise TypeError(f"limit must be an int, not {limit!r}")
    if not 1 <= limit <= MAX_LIMIT:
        raise ValueError(f"limit must be 1 to {MAX_LIMIT}, not {limit}")
    return int(limit)


def open_part(whole: Request, part: str, options: Options = _PLAIN) -> NamedMutex:
    """One of the mutexes of the semaphore that a request names."""
    assert whole.name is not None
    name = names.parse(part_name("semaphore", whole.name, part), [whole.name.scope])
    return NamedMutex._connect(whole._replace(name=name, remember=options.remember), options)


def _exists(whole: Request, part: str) -> bool:
    try:
        open_part(whole._replace(create=False, descriptor=None, lazy=True), part).close()
    except MutexNotFoundError:
        return False
    except AccessDeniedError:
        pass
    return True


def agree(whole: Request, limit: int) -> tuple[NamedMutex, NamedMutex]:
    """Keep other limits out for as long as the two handles are open. Close them in this order."""
    whole = whole._replace(lazy=True)
    others = [other for other in range(1, MAX_LIMIT + 1) if other != limit]
    deadline = time.monotonic() + _PATIENCE
    while True:
        with ExitStack() as undo:
            claim = open_part(whole, f"{_CLAIM}{limit}")
            undo.callback(claim.close)
            is_agreed = not claim.created and _exists(whole, f"{_LIMIT}{limit}")
            rivals = [] if is_agreed else _claimed(whole, others)
            while True:
                if not rivals or min(rivals) < limit:
                    break
                rivals = _wait_for(rivals, whole, limit, deadline)
            if not rivals:
                agreed = open_part(whole, f"{_LIMIT}{limit}")
                undo.pop_all()
                return agreed, claim
        while rivals:
            rivals = _wait_for(rivals, whole, limit, deadline)


def _claimed(whole: Request, limits: list[int]) -> list[int]:
    return [limit for limit in limits if _exists(whole, f"{_CLAIM}{limit}")]


def _wait_for(rivals: list[int], whole: Request, limit: int, deadline: float) -> list[int]:
    """Give rivals a moment to withdraw, and return those that are left. Raise if one has won."""
    winners = [rival for rival in rivals if _exists(whole, f"{_LIMIT}{rival}")]
    if winners or time.monotonic() > deadline:
        raise MutexError(
            f"The semaphore {names.label(whole.name)} is in use with the limit "
            f"{(winners or rivals)[0]}, so it can't have the limit {limit}. To change the limit, "
            "close it in every process first, or use another name.",
            87,  # ERROR_INVALID_PARAMETER
        )
    time.sleep(0.005)
    return _claimed(whole, rivals)


class SemaphoreInfo(NamedTuple):
    """A semaphore, as a listing of its parts shows it."""

    limit: int | None  # None if nobody has it open, and only abandonments are remembered
    holders: dict[int, Owner | None]  # by slot; None if the backend can't tell who
    abandoned: list[int]  # free slots whose next holder will be told
    waiters: int | None  # threads and event loops


def summarize(parts: Mapping[str, ObjectInfo]) -> SemaphoreInfo:
    """`parts` has one semaphore's listed mutexes, by their `Part.part`. Strays are ignored."""
    numbers = range(MAX_LIMIT + 1)
    slots = {n: parts[str(n)] for n in numbers if str(n) in parts}
    waiters: int | None = 0
    if (door := parts.get(DOOR)) is not None:
        waiters = None if door.waiters is None else door.waiters + (door.state == "owned")
    return SemaphoreInfo(
        next((n for n in numbers if f"{_LIMIT}{n}" in parts), None),
        {n: slot.owner for n, slot in slots.items() if slot.state == "owned"},
        [n for n, slot in slots.items() if slot.state == "abandoned"],
        waiters,
    )

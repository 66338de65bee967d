"""Listing mutexes, from the kernel's directories of named objects."""

from __future__ import annotations

from contextlib import suppress
from typing import Literal

from ..._values.access import MAXIMUM_ALLOWED, SYNCHRONIZE
from ..._values.errors import MutexError
from ..._values.names import GLOBAL, LOCAL, Name
from ..interface import ObjectInfo
from . import api, memory, objects, security
from .companions import SINCE, Link, stem_of
from .handles import UNNAMED, check_location


def survey(location: str | None) -> list[ObjectInfo]:
    """Only those that `namedmutex` has open somewhere: Windows has hundreds of its own."""
    check_location(location)
    object_infos = []
    for path, scope in {objects.local_directory(): LOCAL, objects.GLOBAL_DIRECTORY: GLOBAL}.items():
        for leaf, kind in list(objects.entries(path)):
            if kind == "Mutant" and not leaf.startswith(UNNAMED):
                object_infos.append(_look_at(Name(f"{scope}\\{leaf}", scope, leaf)))
    live = [info for info in object_infos if info is not None]
    remembered = filter(None, map(memory.unreleased, memory.paths()))
    return live + [
        ObjectInfo(name.canonical, "abandoned", None, 0, None)
        for name in remembered
        if _is_gone(name) and name.canonical not in (info.name for info in live)
    ]


def _is_gone(name: Name) -> bool:
    return not api.OpenMutexW(SYNCHRONIZE, False, name.text) and api.last_error() == 2


def survey_others(location: str | None) -> dict[str, list[ObjectInfo]]:
    """Here a `Local\\` name belongs to a session, and not to a user."""
    return {}


def _look_at(name: Name) -> ObjectInfo | None:
    flag = f"{name.scope}\\{stem_of(name.leaf)}.abandoned"
    if not api.OpenEventW(SYNCHRONIZE, False, flag) and api.last_error() == 2:
        return None
    if not (handle := api.OpenMutexW(MAXIMUM_ALLOWED, False, name.text)):
        return None  # gone since, or not for this user
    link = Link(handle, objects.granted_access(handle), name)
    link.await_leaver()
    state = objects.state_of(handle)
    word: Literal["free", "owned", "abandoned", "unknown"]
    if state is None:
        word = "owned" if link.noted_pid() else "unknown"
    elif state.owned:
        word = "owned"
    else:
        is_abandoned = state.abandoned or link.is_flagged() or _has_news(link, name)
        word = "abandoned" if is_abandoned else "free"
    owner = link.describe_owner(state) if word == "owned" else None
    descriptor = security.peek(handle)
    return ObjectInfo(
        name.canonical, word, owner, link.waiters(), descriptor and security.plain(descriptor)
    )


def _has_news(link: Link, name: Name) -> bool:
    """Whether its record tells of an earlier life. Every owner in this one sets the record too."""
    with suppress(MutexError, ValueError):
        if memory.unreleased(memory.path_of(name)) and not link.notes[SINCE]:
            state = objects.state_of(link.mutex)
            return state is not None and not state.owned
    return False


def clean(location: str | None, forget: bool = False) -> list[str]:
    """The kernel destroys an object with its last handle, so a crash leaves only records."""
    check_location(location)
    return [path for path in memory.paths() if memory.remove_if_unused(path, forget)]

"""Listing mutexes, from the kernel's directories of named objects."""

from __future__ import annotations

from typing import Literal

from ..._values.access import MAXIMUM_ALLOWED, SYNCHRONIZE
from ..._values.names import GLOBAL, LOCAL, Name
from ..interface import ObjectInfo
from . import api, objects, security
from .companions import Link, stem_of
from .handles import UNNAMED, check_location


def survey(location: str | None) -> list[ObjectInfo]:
    """Only those that `namedmutex` has open somewhere: Windows has hundreds of its own."""
    check_location(location)
    object_infos = []
    for path, scope in {objects.local_directory(): LOCAL, objects.GLOBAL_DIRECTORY: GLOBAL}.items():
        for leaf, kind in list(objects.entries(path)):
            if kind == "Mutant" and not leaf.startswith(UNNAMED):
                object_infos.append(_look_at(Name(f"{scope}\\{leaf}", scope, leaf)))
    return [info for info in object_infos if info is not None]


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
        word = "abandoned" if state.abandoned or link.is_flagged() else "free"
    owner = link.describe_owner(state) if word == "owned" else None
    descriptor = security.peek(handle)
    return ObjectInfo(
        name.canonical, word, owner, link.waiters(), descriptor and security.plain(descriptor)
    )


def clean(location: str | None, forget: bool = False) -> list[str]:
    """The kernel destroys an object with its last handle, so a crash leaves nothing."""
    check_location(location)
    return []

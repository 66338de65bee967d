"""The POSIX backend: a page of shared memory in a file, a futex, and a lease."""

from __future__ import annotations

import os
import weakref
from typing import Any

from . import _core
from .files.instances import instance_request
from .files.locking import try_lock_file
from .files.namespaces import open_namespace
from .files.opening import adopt, connect
from .files.surveying import clean, survey, survey_others
from .page.peeking import is_unreleased
from .security.accounts import resolve_trustee

__all__ = [
    "adopt",
    "clean",
    "connect",
    "decode_name",
    "instance_request",
    "is_unreleased",
    "open_namespace",
    "resolve_trustee",
    "send",
    "spawn_options",
    "survey",
    "survey_others",
    "try_lock_file",
]

_passed: weakref.WeakKeyDictionary[object, dict[int, _core.File | None]] = (
    weakref.WeakKeyDictionary()
)


def decode_name(name: bytes) -> str:
    return os.fsdecode(name)


def spawn_options(numbers: list[int], options: dict[str, Any]) -> dict[str, Any]:
    if not options.get("close_fds", True) and not options.get("pass_fds"):
        return options  # every inheritable descriptor is passed, and pass_fds would end that
    return {**options, "pass_fds": tuple(dict.fromkeys([*options.get("pass_fds", ()), *numbers]))}


def send(number: int) -> Any:
    from multiprocessing import context, reduction

    if (child := context.get_spawning_popen()) is not None:
        # Two handles of one object have one descriptor, and a child must get each number once.
        passed = _passed.setdefault(child, {})
        copy = _core.File(os.dup(number)) if number in passed else None
        number = number if copy is None else copy.fd
        passed[number] = copy
    return reduction.DupFd(number)

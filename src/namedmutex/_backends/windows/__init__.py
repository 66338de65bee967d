"""The Windows backend: the kernel's own mutex, through ctypes."""

from __future__ import annotations

from .children import send, spawn_options
from .handles import adopt, connect
from .instance import instance_request
from .locking import try_lock_file
from .namespaces import open_namespace
from .peeking import is_unreleased
from .security import resolve_trustee
from .survey import clean, survey, survey_others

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


def decode_name(name: bytes) -> str:
    return name.decode("mbcs", "replace")

"""Chooses a backend. Nothing above this package asks which OS this is."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

from .interface import Backend, LocalBackend

if sys.platform == "win32":
    from . import plain as bases
    from . import windows as _system
else:
    from . import posix as _system

    if TYPE_CHECKING:
        from . import plain as bases
    else:
        from .posix import _core as bases

__all__ = ["bases", "choose", "local", "parse_location"]

local: LocalBackend = _system


def parse_location(location: str | os.PathLike[str] | None) -> str | None:
    if location is None:
        return None
    if not isinstance(location, (str, os.PathLike)):
        raise TypeError(f"location must be a str or a path, not {type(location).__name__}")
    text = os.fsdecode(location)
    if not text:
        raise ValueError("location is empty. For the default, pass None.")
    return text


def choose(location: str | None) -> Backend:
    if location is not None and "://" in location:
        scheme = location.partition("://")[0]  # the rest may hold a password
        if scheme in ("postgresql", "postgres"):
            from .. import _postgres

            return postgres
        raise ValueError(f"location has the unknown scheme {scheme!r}")
    if location is not None and "password=" in location:
        raise ValueError(
            "location looks like a libpq connection string. Write it as a postgresql:// URL."
        )
    return local

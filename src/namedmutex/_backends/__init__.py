"""Chooses a backend. Nothing above this package asks which OS this is."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from .._objects.locations import Location, is_url, parse_location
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

__all__ = ["Location", "bases", "choose", "local", "parse_location"]

local: LocalBackend = _system


def choose(location: str | None) -> Backend:
    """The backend of a location that `parse_location` has returned."""
    if is_url(location):
        from .. import _postgres

        return postgres
    return local

"""The interface of a backend, and this machine's. No layer above asks which OS this is."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from .interface import LocalBackend

if sys.platform == "win32":
    from . import plain as bases
    from . import windows as _system
else:
    from . import posix as _system

    if TYPE_CHECKING:
        from . import plain as bases
    else:
        from .posix import _core as bases

# `bases` has the base classes of the fast path: in C on POSIX, and in Python on Windows.
__all__ = ["bases", "local"]

local: LocalBackend = _system

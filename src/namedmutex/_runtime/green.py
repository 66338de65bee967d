"""Getting along with gevent, which we never import: a program that has not can't be using it."""

from __future__ import annotations

import sys
from typing import Any


def unpatched(module: Any, name: str) -> Any:
    """A module's attribute, as it was before any monkey-patching."""
    if (monkey := sys.modules.get("gevent.monkey")) is None:
        return getattr(module, name)
    return monkey.get_original(module.__name__, name)


def is_patched() -> bool:
    """Whether `threading` makes green threads."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


def hub() -> Any:
    """gevent's loop for this thread, if a wait should yield to it. The loop itself can't."""
    if (gevent := sys.modules.get("gevent")) is None or not hasattr(gevent, "getcurrent"):
        return None
    current = gevent.getcurrent()
    if not isinstance(current, gevent.Greenlet) and not is_patched():
        return None
    found = gevent.get_hub()
    return None if found is current else found

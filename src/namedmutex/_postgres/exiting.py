"""Work for the end of a process, also of one that multiprocessing ends without `atexit`."""

from __future__ import annotations

import atexit
import sys
from collections.abc import Callable
from typing import Any

_finalizers: dict[Callable[[], None], Any] = {}


def at_exit(function: Callable[[], None]) -> Callable[[], None]:
    _finalizers[function] = None
    return atexit.register(function)


def cover_this_process() -> None:
    """Call it late: each of multiprocessing's children starts by dropping the finalizers."""
    if finalize := getattr(sys.modules.get("multiprocessing.util"), "Finalize", None):
        for function, finalizer in _finalizers.items():
            if finalizer is None or not finalizer.still_active():
                _finalizers[function] = finalize(None, function, exitpriority=0)

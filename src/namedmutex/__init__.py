"""An awaitable mutex that tasks, threads and processes share by name."""

import sys as _sys
import typing as _typing

from . import _sharing as _sharing
from ._locks.context import Hold, SyncMutex
from ._locks.instance import InstanceGuard, single_instance
from ._locks.keyed import KeyedMutex
from ._locks.mutex import NamedMutex
from ._locks.rwlock.lock import NamedRWLock
from ._locks.semaphore import HeldSlot, NamedSemaphore
from ._locks.several import HeldAll, HeldAny, hold_all, hold_any
from ._locks.sharing import inherit
from ._objects.listing import MutexInfo, list_mutexes
from ._objects.namespaces import PrivateNamespace
from ._values.access import Access, CreateFlags
from ._values.errors import (
    AccessDeniedError,
    AlreadyRunningError,
    DeadlockError,
    InvalidHandleError,
    InvalidNameError,
    MutexError,
    MutexLostError,
    MutexNotFoundError,
    MutexTimeoutError,
    NotOwnerError,
)
from ._values.public import publish as _publish
from ._values.results import Owner, WaitResult

# After the imports: loading the C core turns the GIL on, unless it is forced off.
if not getattr(_sys, "_is_gil_enabled", lambda: True)():
    raise ImportError(
        "namedmutex needs the GIL, and it is off. Start Python with PYTHON_GIL=1 or -X gil=1."
    )

if _typing.TYPE_CHECKING:
    from ._security.models import Ace, Boundary, SecurityAttributes, SecurityDescriptor
else:
    # Hidden from type checkers, which would take any misspelt name for one of these.
    def __getattr__(name):
        if name not in ("Ace", "Boundary", "SecurityAttributes", "SecurityDescriptor"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._security import models  # only now, because it loads pydantic

        return getattr(models, name)

    def __dir__():
        return [*{*globals(), *__all__}]


__all__ = [
    "Access",
    "AccessDeniedError",
    "Ace",
    "AlreadyRunningError",
    "Boundary",
    "CreateFlags",
    "DeadlockError",
    "HeldAll",
    "HeldAny",
    "HeldSlot",
    "Hold",
    "InstanceGuard",
    "InvalidHandleError",
    "InvalidNameError",
    "KeyedMutex",
    "MutexError",
    "MutexInfo",
    "MutexLostError",
    "MutexNotFoundError",
    "MutexTimeoutError",
    "NamedMutex",
    "NamedRWLock",
    "NamedSemaphore",
    "NotOwnerError",
    "Owner",
    "PrivateNamespace",
    "SecurityAttributes",
    "SecurityDescriptor",
    "SyncMutex",
    "WaitResult",
    "hold_all",
    "hold_any",
    "inherit",
    "list_mutexes",
    "single_instance",
]

_publish(*(globals()[name] for name in __all__ if name in globals()))

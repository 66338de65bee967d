"""Private namespaces. Written from Microsoft's documentation, and not yet run: Wine has none.

The kernel knows a namespace by its boundary alone, and the alias is only this process's word for
it. Adding the alias to the boundary would part us from native programs and from earlier releases.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace

from ..._runtime import process
from ..._values.access import Descriptor
from ..._values.errors import MutexError, MutexNotFoundError
from ..interface import Bounds
from . import api, security
from .api import BOOL, DWORD, HANDLE, POINTER, TEXT

# A process can have an alias open only once, so its users here share one handle.
_handles: dict[Bounds, int] = {}
_users: dict[Bounds, set[object]] = {}


@cache
def _functions() -> SimpleNamespace:
    declare = partial(api.declare, api.kernel32)
    try:
        return SimpleNamespace(
            create=declare("CreatePrivateNamespaceW", HANDLE, POINTER, POINTER, TEXT),
            open=declare("OpenPrivateNamespaceW", HANDLE, POINTER, TEXT),
            close=declare("ClosePrivateNamespace", ctypes.c_bool, HANDLE, DWORD),
            # What PRIVATE_NAMESPACE_FLAG_DESTROY does, but the handle and the alias stay.
            withdraw=api.declare(api.ntdll, "NtDeletePrivateNamespace", api.NTSTATUS, HANDLE),
            new_boundary=declare("CreateBoundaryDescriptorW", POINTER, TEXT, DWORD),
            add_sid=declare("AddSIDToBoundaryDescriptor", BOOL, POINTER, POINTER),
            delete_boundary=declare("DeleteBoundaryDescriptor", None, POINTER),
        )
    except AttributeError:
        raise MutexError("This system has no private namespaces. Is it Wine?", 120) from None


def _connect(bounds: Bounds, alias: str, create: bool, descriptor: Descriptor | None) -> int:
    functions, user = _functions(), security.current_user()
    action = f"{'create' if create else 'open'} the namespace {bounds.alias!r}"
    sids = sorted({security.sid_of(trustee, user) for trustee in bounds.trustees})
    boundary = ctypes.c_void_p(functions.new_boundary(bounds.boundary, 0))
    if not boundary:
        raise api.error(action)
    try:
        add = partial(functions.add_sid, ctypes.byref(boundary))  # which may move the boundary
        if not all(map(add, map(security.pack_sid, sids))):
            raise api.error(action)
        if create:  # a namespace has a directory's rights, not a mutex's
            packed = security.pack_for_users(security.resolve(descriptor))
            handle = functions.create(api.SecurityAttributes.of(packed), boundary, alias)
        else:
            handle = functions.open(boundary, alias)
        if handle:
            return int(handle)
        if not create and api.last_error() in (2, 3):
            raise MutexNotFoundError(f"No namespace {bounds.alias!r} has this boundary.")
        if create and api.last_error() == api.ERROR_ALREADY_EXISTS:
            raise MutexError(
                f"Could not {action}: one with this boundary exists, under this alias or another. "
                "Open it, or give the boundary another name.",
                api.ERROR_ALREADY_EXISTS,
            )
        raise api.error(action)
    finally:
        functions.delete_boundary(boundary)


def _check_is_current(bounds: Bounds, create: bool, descriptor: Descriptor | None) -> None:
    """The alias is open here, but its creator may be gone. So ask the kernel under another."""
    handle = _connect(bounds, f"namedmutex.{os.urandom(16).hex()}", create, descriptor)
    try:
        if not api.CompareObjectHandles(handle, _handles[bounds]):
            raise MutexError(
                f"This process still has an earlier namespace {bounds.alias!r} open, whose creator "
                "is gone. Close that one first.",
                52,  # ERROR_DUP_NAME
            )
    finally:
        if create:
            _functions().withdraw(handle)
        _functions().close(handle, 0)


def open_namespace(
    bounds: Bounds, create: bool, descriptor: Descriptor | None, *, even_earlier: bool = False
) -> Callable[[], None]:
    user = object()

    def join() -> None:
        if bounds not in _handles:
            _handles[bounds] = _connect(bounds, bounds.alias, create, descriptor)
            _users[bounds] = set()
        elif not even_earlier:
            _check_is_current(bounds, create, descriptor)
        _users[bounds].add(user)

    def leave() -> None:
        users = _users.get(bounds, set())
        if user in users:
            users.remove(user)
            if create:  # no other process can open it now, but those who have it go on
                _functions().withdraw(_handles[bounds])
            if not users:
                del _users[bounds]
                _functions().close(_handles.pop(bounds), 0)

    process.exclusively(join)
    return partial(process.exclusively, leave)


@contextmanager
def entered(bounds: Bounds | None) -> Iterator[None]:
    """Make a namespace's alias work for a while. A pickle arrives where it is not open."""
    if bounds is None:
        yield
        return
    close = open_namespace(bounds, False, None, even_earlier=True)
    try:
        yield
    finally:
        close()

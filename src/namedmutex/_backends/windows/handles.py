"""Creating, opening and closing. Each of our handles is one of the kernel's."""

from __future__ import annotations

import operator
import os
from _thread import get_native_id
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ctypes import byref, c_void_p
from functools import partial
from typing import Any
from weakref import WeakSet, WeakValueDictionary

from ..._runtime import process
from ..._values.access import ALL, MAXIMUM_ALLOWED, SYNCHRONIZE, Descriptor, describe, refusal
from ..._values.errors import InvalidHandleError, MutexError, MutexNotFoundError
from ..._values.names import LOCAL, Name, label
from ..._values.results import ABANDONED, ACQUIRED
from ..interface import Request
from . import api, keeper, memory, namespaces, objects, security
from .companions import Link
from .lock import KernelLock

# An unnamed mutex gets a random name. Its companions need one, and it lets a child make sure
# that an inherited number is the handle that was meant.
UNNAMED = "namedmutex.unnamed."
_USEFUL = SYNCHRONIZE | api.MUTANT_QUERY_STATE
_INHERIT = 0x1

# By the last part of the name. Prefixes prove nothing: to a service, `Local\` is `Global\`.
_families: WeakValueDictionary[str, WeakSet[KernelLock]] = WeakValueDictionary()
_numbers: WeakValueDictionary[int | None, api.Owned] = WeakValueDictionary()


def check_location(location: str | None) -> None:
    if location is not None:
        raise ValueError(
            f"location={location!r} is a directory, and on Windows a mutex lives in the kernel. "
            "Leave location out, or give a postgresql:// URL."
        )


def _unnamed(leaf: str) -> Name:
    return Name(f"{LOCAL}\\{leaf}", LOCAL, leaf)


def connect(request: Request) -> KernelHandle:
    check_location(request.location)
    name = request.name or _unnamed(UNNAMED + os.urandom(16).hex())
    with namespaces.entered(request.bounds), memory.Past(request) as past:
        # A mutex that is remembered still exists for its users, although the kernel must make it.
        if past.is_unreleased:
            request = request._replace(initial=None)
        creates = request.create or past.is_unreleased
        descriptor = security.resolve(request.descriptor) if creates else None
        return process.exclusively(_connect, request, name, descriptor, past)


def _connect(
    request: Request, name: Name, descriptor: Descriptor | None, past: memory.Past
) -> KernelHandle:
    acquisition, result = request.initial, None
    by = keeper.first() if acquisition is not None and keeper.is_needed(acquisition) else None
    # The handle and the last error get here with no Python code between, so nothing drops them.
    outcome: list[Any] = []
    calls = _native_call(request, name, descriptor), api.last_error
    job = partial(outcome.extend, map(operator.call, calls))
    try:
        if by is None:
            job()
        else:
            by.call(security.as_this_thread(job))
        handle, code = outcome
        if not handle:
            raise _explain(request, name, code)
        is_new = descriptor is not None and code != api.ERROR_ALREADY_EXISTS
        is_known = not request.access & MAXIMUM_ALLOWED
        access = request.access if is_known else objects.granted_access(handle)
        lock = _lock_for(handle, access, name, label(request.name), descriptor if is_new else None)
        result = KernelHandle(handle, lock, request, access, is_new and not past.is_unreleased)
        past.give_to(lock)
        if is_new and acquisition is not None:
            thread, owner = get_native_id() if by is None else by.id, acquisition.owner
            lock.owner, lock.thread, lock.keeper, acquisition.result = owner, thread, by, ACQUIRED
            lock.begin(acquisition, lock.open_link())
            if acquisition.result is ABANDONED:  # another has come and died since the look
                lock.release(owner, True)
                acquisition.result, result.created = None, False
        return result
    except BaseException:
        # Another process may have opened it since, and would wait for ever.
        if acquisition is not None and acquisition.result is not None:
            lock.release(acquisition.owner, acquisition.result is ABANDONED)
            acquisition.result = None
        elif (
            acquisition is not None
            and outcome
            and outcome[0]
            and outcome[1] != api.ERROR_ALREADY_EXISTS
        ):
            (operator.call if by is None else by.call)(partial(api.ReleaseMutex, outcome[0]))
        if result is not None:
            result.close()
        if outcome:
            outcome[0].close()  # the traceback would keep it open
        raise


def _native_call(request: Request, name: Name, descriptor: Descriptor | None) -> Callable[[], Any]:
    if descriptor is None:
        return partial(api.OpenMutexW, request.access, request.inheritable, name.text)
    attributes = api.SecurityAttributes.of(security.pack(descriptor), request.inheritable)
    owned = request.initial is not None
    if request.access == ALL:
        return partial(api.CreateMutexW, attributes, owned, name.text)
    return partial(api.CreateMutexExW, attributes, name.text, owned, request.access)


def _explain(request: Request, name: Name, code: int) -> MutexError:
    what = label(request.name)
    if code == 2:
        return MutexNotFoundError(
            f"No mutex is named {what}. NamedMutex(name) creates it if need be."
        )
    if code == 6:
        return InvalidHandleError(f"{what} is another kind of object. Use another name.")
    if code == 5:
        if widest := api.OpenMutexW(MAXIMUM_ALLOWED, False, name.text):
            return refusal(what, "this user", request.access, objects.granted_access(widest))
        if api.last_error() == 5:
            return refusal(what, "this user", request.access, 0)
    return api.error(f"{'create' if request.create else 'open'} {what}", code)


def _lock_for(
    handle: api.Owned, access: int, name: Name, what: str, new: Descriptor | None
) -> KernelLock:
    """This process's one lock for the object. `new` is its descriptor if it was just created."""
    family = _families.setdefault(name.leaf, WeakSet())
    found = None
    for lock in list(family):
        if (link := lock.link) is not None and api.CompareObjectHandles(link.mutex, handle):
            if access & _USEFUL <= link.access & _USEFUL:
                return lock
            found = lock
    link = Link(handle, access, name, found.link if found else None).complete(new, what)
    for lock in list(family):
        if found is None and lock.link is None:
            is_namesake = lock.name.scope == name.scope
            if not lock.thread:
                found = lock if is_namesake else None
            elif new is None and (lock.entries or lock.owns(link)):
                found = lock
            elif is_namesake:
                lock.disown()
    lock = found or KernelLock(name, what, family)
    family.add(lock)
    lock.link = link
    _numbers[link.mutex.value] = link.mutex
    return lock


def _allowed(handle: api.Owned) -> int:
    """What the descriptor grants to this thread. Each right is tried from a handle with none."""
    bare = api.duplicate(handle, 0)
    rights = [1 << bit for bit in range(ALL.bit_length()) if ALL >> bit & 1]
    granted = [right for right in rights if api.duplicate(bare, right)]
    return sum(granted)


def adopt(number: int, proof: str, request: Request) -> KernelHandle:
    with ExitStack() as stack:
        with suppress(MutexError):  # the link then warns that it has no companions
            stack.enter_context(namespaces.entered(request.bounds))
        past = stack.enter_context(memory.Past(request))
        return process.exclusively(_adopt, number, proof, request, past)


def _leads_to(name: Name, handle: api.Owned) -> bool:
    """If in doubt, it does."""
    if namesake := api.OpenMutexW(MAXIMUM_ALLOWED, False, name.text):
        return bool(api.CompareObjectHandles(namesake, handle))
    return api.last_error() == 5


def _adopt(number: int, proof: str, request: Request, past: memory.Past) -> KernelHandle:
    # The kernel ignores a handle's two lowest bits.
    is_free = 0 < number < 2**31 and number % 4 == 0 and number not in _numbers
    if not is_free or objects.mutex_path(c_void_p(number)) != proof:
        raise InvalidHandleError(f"Handle {number} is not a handle of {label(request.name)}.")
    handle = api.Owned(number)
    access = objects.granted_access(handle)
    name = request.name or _unnamed(proof.rpartition("\\")[2])
    if request.bounds is not None and not _leads_to(name, handle):
        # The alias may stand for a later namespace, where the companions are another mutex's.
        name = name._replace(scope=os.urandom(16).hex())
    lock = _lock_for(handle, access, name, label(request.name), None)
    past.give_to(lock)
    return KernelHandle(handle, lock, request, access, False)


class KernelHandle:
    """The `BackendHandle` of this backend."""

    __slots__ = ("_handle", "_request", "access", "created", "lock")

    def __init__(
        self, handle: api.Owned, lock: KernelLock, request: Request, access: int, created: bool
    ) -> None:
        self._handle: api.Owned | None = handle
        self._request = request._replace(initial=None)
        self.lock = lock
        self.access = access
        self.created = created
        _numbers[handle.value] = handle
        lock.handles.add(id(self))

    def _open(self) -> api.Owned:
        if (handle := self._handle) is None:
            raise InvalidHandleError(f"The handle of {self.lock.label} is closed.")
        return handle

    @property
    def inheritable(self) -> bool:
        flags = api.DWORD()
        api.GetHandleInformation(self._open(), byref(flags))
        return bool(flags.value & _INHERIT)

    @inheritable.setter
    def inheritable(self, value: bool) -> None:
        if not api.SetHandleInformation(self._open(), _INHERIT, value):
            raise api.error(f"change the handle of {self.lock.label}")

    def duplicate(self, access: int, inheritable: bool) -> KernelHandle:
        if access & MAXIMUM_ALLOWED:
            if not (allowed := _allowed(self._open())):
                raise refusal(self.lock.label, "this user", access, 0)
            access = access & ALL | allowed
        return process.exclusively(self._duplicate, access, inheritable)

    def _duplicate(self, access: int, inheritable: bool) -> KernelHandle:
        old = self.lock
        if not (twin := api.duplicate(self._open(), access, inheritable)):
            raise api.error(f"get {describe(access)} for {old.label}")
        access = objects.granted_access(twin)
        lock = _lock_for(twin, access, old.name, old.label, None)
        return KernelHandle(twin, lock, self._request, access, False)

    def get_security(self) -> Descriptor:
        return security.plain(security.read(self._open(), self.lock.label))

    def set_security(self, descriptor: Descriptor) -> None:
        present = security.peek(self._open())
        resolved = security.resolve(descriptor, present and present.owner)
        parts = security.DACL_PART | (security.OWNER_PART if descriptor.owner else 0)
        if not api.SetKernelObjectSecurity(self._open(), parts, security.pack(resolved)):
            raise api.error(f"change the security descriptor of {self.lock.label}")
        self.lock.open_link().protect(resolved)

    def recipe(self) -> Request:
        name, bounds = self._request.name, self._request.bounds
        present = security.peek(self._open())
        descriptor = self._request.descriptor if present is None else security.plain(present)
        # Whoever makes it anew is its owner: Windows lets few name another.
        descriptor = descriptor and descriptor._replace(owner=None)
        return Request(name, self.access, True, None, descriptor, bounds=bounds)

    def export(self) -> tuple[int, str]:
        handle = self._open()
        return handle.value or 0, objects.mutex_path(handle) or ""

    def close(self) -> None:
        self._handle = None
        self.lock.handles.discard(id(self))
        self.lock.unlink()

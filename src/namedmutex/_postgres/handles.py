"""Handles. The server knows one for each process and mutex; the rest are counted here."""

from __future__ import annotations

from functools import partial

from .._backends.interface import Request
from .._runtime import process
from .._values.access import ALL, Descriptor, grant
from .._values.errors import MutexError
from .database import Database
from .errors import UNSUPPORTED
from .lock import ServerLock

_DESCRIPTORS = "security descriptors: the database's roles decide who may use it"
_INHERITANCE = "inheritable handles: pass its name and location, or a pickle"


def _lacks(what: str) -> MutexError:
    return MutexError(f"A mutex on PostgreSQL has no {what}.", UNSUPPORTED)


class ServerHandle:
    """One handle. Its token is among the lock's `handles` until it is closed."""

    def __init__(self, lock: ServerLock, token: object, request: Request, created: bool) -> None:
        self.lock = lock
        self.access = grant(request.access, ALL)
        self.created = created
        self._token = token
        self._request = Request(request.name, self.access, True, request.location)

    @property
    def inheritable(self) -> bool:
        return False

    @inheritable.setter
    def inheritable(self, value: bool) -> None:
        if value:
            raise _lacks(_INHERITANCE)

    def duplicate(self, access: int, inheritable: bool) -> ServerHandle:
        if inheritable:
            raise _lacks(_INHERITANCE)
        twin = ServerHandle(self.lock, object(), self._request._replace(access=access), False)
        process.exclusively(self._share_with, twin)
        return twin

    def _share_with(self, twin: ServerHandle) -> None:
        # After its last close a lock is forgotten, and must not come back to life.
        if self._token not in self.lock.handles:
            raise self.lock.closed_error()
        self.lock.handles.add(twin._token)

    def get_security(self) -> Descriptor:
        raise _lacks(_DESCRIPTORS)

    def set_security(self, descriptor: Descriptor) -> None:
        raise _lacks(_DESCRIPTORS)

    def recipe(self) -> Request:
        return self._request

    def export(self) -> tuple[int, str]:
        raise _lacks(_INHERITANCE)

    def close(self) -> None:
        """It does not wait. The worker keeps the order, so the next open here sees the effect."""
        lock = self.lock
        lock.handles.discard(self._token)
        if not lock.handles:
            lock.session.worker.submit(partial(lock.database.tidy, lock))


def connect(request: Request) -> ServerHandle:
    assert request.location is not None
    if request.name is None:
        raise MutexError("A mutex on PostgreSQL can't be unnamed. Give it a name.", UNSUPPORTED)
    if request.bounds is not None:
        raise _lacks("private namespace: use a database of its own")
    if request.descriptor is not None:
        raise _lacks(_DESCRIPTORS)
    if request.inheritable:
        raise _lacks(_INHERITANCE)
    token = object()
    database = Database.at(request.location)
    lock, created = database.open(
        request.name, request.create, request.initial, token, request.remember
    )
    return ServerHandle(lock, token, request, created)

"""`single_instance`: one running copy of an application for each user."""

from __future__ import annotations

from contextlib import suppress
from typing import NoReturn, Self

from .. import _backends
from .._ownership.handle import Options
from .._values import names
from .._values.errors import AlreadyRunningError, InvalidHandleError, NotOwnerError
from .mutex import NamedMutex


class InstanceGuard:
    """What `single_instance` returns. It holds until `release()` or the end of the process."""

    __slots__ = ("_app_id", "_mutex")

    def __init__(self, app_id: str, mutex: NamedMutex) -> None:
        self._app_id = app_id
        self._mutex = mutex

    def release(self) -> None:
        """Let another instance start. Any thread or task may call it, and more than once."""
        try:
            with suppress(InvalidHandleError, NotOwnerError):  # released, or in a forked child
                self._mutex.release()
        finally:
            self._mutex.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def __reduce__(self) -> NoReturn:
        raise TypeError("The guard of single_instance() belongs to one process: it can't travel.")

    def __repr__(self) -> str:
        state = "held" if not self._mutex.closed and self._mutex.owned() else "released"
        return f"<{type(self).__name__} {self._app_id!r} {state}>"


def single_instance(app_id: str) -> InstanceGuard:
    """Become this user's only running instance of an application. This never waits for another.

    No other user can block it by taking its name, and a crash never blocks the next start.

    Args:
        app_id: Any text without backslashes, such as `"org.example.editor"`.

    Raises:
        AlreadyRunningError: If there is one already. Its `owner` says which.
    """
    names.check_part(app_id, "app_id")
    mutex = NamedMutex._connect(_backends.local.instance_request(app_id), Options("process"))
    try:
        if mutex.sync.acquire(blocking=False):
            return InstanceGuard(app_id, mutex)
        owner = mutex.owner()
        error = AlreadyRunningError(
            f"{names.label(app_id)} is already running, in {owner or 'another process'}."
        )
        error.owner = owner
        raise error
    except BaseException:
        mutex.close()
        raise

"""The errors. Each carries its Win32 number, on every OS."""

from __future__ import annotations

import errno
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from .results import Owner


class MutexError(OSError):
    """The base of every error of this package.

    Attributes:
        code: The Win32 error number.
    """

    code: int = 31  # ERROR_GEN_FAILURE
    _errno: ClassVar[int | None] = None
    errno: int | None

    def __init__(self, message: str = "", code: int | None = None) -> None:
        super().__init__(message)
        self.errno = self._errno
        if code is not None:
            self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, {**self.__dict__, "errno": self.errno}


class MutexNotFoundError(MutexError, FileNotFoundError):
    """No mutex has this name. Code 2."""

    code = 2
    _errno = errno.ENOENT


class LocationNotFoundError(MutexError, FileNotFoundError):
    """The directory that is to hold the mutex does not exist. Code 3."""

    code = 3
    _errno = errno.ENOENT


class AccessDeniedError(MutexError, PermissionError):
    """The descriptor or the handle does not grant the access. Code 5."""

    code = 5
    _errno = errno.EACCES


class InvalidHandleError(MutexError):
    """The handle is closed, or the name belongs to something that is no mutex. Code 6."""

    code = 6
    _errno = errno.EBADF


class InvalidNameError(MutexError, ValueError):
    """The name is empty, too long or has a stray backslash. Code 3, 123, 161 or 206."""

    code = 123
    _errno = errno.EINVAL


class AlreadyRunningError(MutexError):
    """Another instance of the application runs. Code 183.

    Attributes:
        owner: That instance, if it is known.
    """

    code = 183
    _errno = errno.EEXIST
    owner: Owner | None = None


class MutexTimeoutError(MutexError, TimeoutError):
    """The mutex did not become free in time. Code 258."""

    code = 258
    _errno = errno.ETIMEDOUT


class NotOwnerError(MutexError, RuntimeError):
    """The caller tried to release a mutex that it does not own. Code 288."""

    code = 288
    _errno = errno.EPERM


class DeadlockError(MutexError, RuntimeError):
    """The wait would keep the owner from ever releasing. Code 1131."""

    code = 1131
    _errno = errno.EDEADLK


class MutexLostError(MutexError, ConnectionError):
    """The connection that held the mutex is gone, and the ownership with it. Code 1236."""

    code = 1236
    _errno = errno.ECONNABORTED

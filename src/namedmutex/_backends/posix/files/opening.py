"""Creating and opening."""

from __future__ import annotations

import os

from ...._runtime import process
from ...._values.access import ALL, grant
from ...._values.errors import AccessDeniedError, InvalidHandleError, MutexError, MutexNotFoundError
from ...._values.names import LOCAL, label, utf16
from ...interface import Request
from .. import _core
from ..page import layout
from ..page.lock import PageLock
from ..security import descriptors
from ..system import translate, user_label
from . import handles, lifetime, namespaces, paths
from .handles import FileHandle

_PATIENCE = 5.0  # seconds, for a process that was stopped while it created or removed the file


def connect(request: Request) -> FileHandle:
    if request.bounds is None:
        return _connect_in_directory(request)
    with namespaces.directory_of(request.bounds, request.location) as directory:
        return _connect_in_directory(request._replace(location=directory))


def _connect_in_directory(request: Request) -> FileHandle:
    name = request.name
    base = paths.base_directory(request.location)
    try:
        if name is None:
            return process.exclusively(_create_unnamed, request)
        user = os.geteuid() if request.user is None else request.user
        if base != request.location or user != request.user:
            request = request._replace(location=base, user=user)
        if name.scope == LOCAL:
            paths.secure_user_directory(base, user, request.create)
        return _connect_patiently(request, paths.object_path(base, name, user))
    except MutexError:
        raise
    except OSError as error:
        verb = "create" if request.create else "open"
        place = f" in {base}" if name else ""
        raise translate(error, f"{verb} {label(name)}{place}") from error


def _connect_patiently(request: Request, path: str) -> FileHandle:
    return lifetime.patiently(
        lambda: _connect(request, path),
        _PATIENCE if request.patient else 0,
        lambda: f"creating or removing {label(request.name)} ({path})",
        "If there is none, remove the file.",
    )


def _connect(request: Request, path: str) -> FileHandle:
    file = lifetime.open_file(path)
    if file is None:
        handles.check_path(path, None)
    else:
        try:
            if (handle := _open(request, file, path)) is not None:
                return handle
        except BaseException:
            file.close()
            raise
        file.close()
    if not request.create:
        raise MutexNotFoundError(
            f"No mutex is named {label(request.name)} in {request.location}. "
            "NamedMutex(name) creates it if need be."
        )
    file, has_name = lifetime.draft(path)
    return _create(request, file, path, has_name)


def _open(request: Request, file: _core.File, path: str) -> FileHandle | None:
    """A handle of the object in this file, or `None` if there was none and the file is gone."""
    assert request.name is not None
    status = lifetime.check_regular(file, path)
    key = handles.key_of(status)
    handles.check_path(path, key)
    try:
        if handles.in_use(key) is None and not lifetime.join(file, path):
            return None
    except lifetime.Unremovable:
        return _reuse(request, file, path) if request.create else None
    if request.name.scope == LOCAL and status.st_uid not in (request.user, 0):
        raise AccessDeniedError(f"{path} belongs to {user_label(status.st_uid)}. Remove it.")
    page = os.pread(file.fd, layout.SIZE, 0)
    if not page:  # its creator died before it wrote anything, just as we joined
        raise lifetime.Busy
    what = f"{label(request.name)} ({path})"
    header = layout.read_header(page, what)
    if header.kind == layout.DEAD:
        raise lifetime.Busy
    # Decoding joins a surrogate pair that the caller may have spelled as two characters.
    if header.kind != layout.MUTEX or utf16(header.name) != utf16(request.name.canonical):
        raise InvalidHandleError(f"{what} is another kind of object. Use another name.")
    descriptor = descriptors.current_descriptor(file.fd, what, page)
    access = descriptors.check_access(descriptor, request.access, label(request.name))
    if request.remember and not layout.field(page, layout.REMEMBERS):
        os.pwrite(file.fd, layout.YES, layout.REMEMBERS)
    return _handle_for(request, key, file, path, header, access)


def _handle_for(
    request: Request,
    key: handles.Key,
    file: _core.File,
    path: str | None,
    header: layout.Header,
    access: int,
) -> FileHandle:
    if (lock := handles.in_use(key)) is not None:
        file.close()
    else:
        lock = handles.lock_for(key, file, path, header.identity, label(request.name))
        if not request.lazy:
            lock.attach_now()
    return FileHandle(key, lock, request, access, False)


def _reuse(request: Request, file: _core.File, path: str) -> FileHandle:
    """Make a new object in another user's stale file, whose permissions we can't change."""
    descriptors.check_reusable(file.fd, path, descriptors.complete(request.descriptor))
    handles.forget_former(handles.key_of(os.fstat(file.fd)))
    # A former owner may still have its lease, and a new token must not be mistaken for it.
    serial = os.pread(file.fd, 8, layout.SERIAL).ljust(8, b"\0")
    return _create(request, file, path, True, serial)


def _create_unnamed(request: Request) -> FileHandle:
    return _create(request, lifetime.anonymous(), None, False)


def _create(
    request: Request, file: _core.File, path: str | None, has_name: bool, serial: bytes = b""
) -> FileHandle:
    """`serial` is given for a file that is reused."""
    name, lock = request.name, None
    try:
        descriptor = descriptors.complete(request.descriptor)
        if not serial:
            descriptors.protect(file.fd, descriptor, name)
        page = layout.new_page(name.canonical if name else "", descriptors.encode(descriptor))
        if request.remember:
            page[layout.REMEMBERS : layout.REMEMBERS + 8] = layout.YES
        if serial:
            page[layout.SERIAL : layout.SERIAL + len(serial)] = serial
        lifetime.fill(file, page)
        lock = PageLock(file, path, bytes(page[layout.IDENTITY]), label(name))
        if request.initial is not None:
            lock.try_acquire(request.initial, True)
        key = file.key()
        if path is None:
            handles.mark_private(key)
        else:
            lifetime.publish(file, path, has_name)
        lock.attach_now()
        return FileHandle(key, lock, request, grant(request.access, ALL), True)
    except BaseException:
        if lock is not None:
            if lock.owner is not None:  # others may have joined already
                lock.release(lock.owner, False)
            lock.unmap(True)
        if request.initial is not None:
            request.initial.result = None
        file.close()
        raise


def adopt(number: int, proof: str, request: Request) -> FileHandle:
    return process.exclusively(_adopt, number, proof, request)


def _adopt(number: int, proof: str, request: Request) -> FileHandle:
    name = request.name
    try:
        header = layout.read_header(os.pread(number, layout.SIZE, 0), "")
    except (OSError, OverflowError):  # also for a pipe, a socket and a number that is not open
        header = None
    if (
        header is None
        or header.identity.hex() != proof
        or handles.is_ours(number, handles.key_of(os.fstat(number)))
    ):
        raise InvalidHandleError(f"Descriptor {number} is not a handle of {label(name)}.")
    path = None
    if name is not None and request.location is not None and request.user is not None:
        path = paths.object_path(request.location, name, request.user)
    try:
        file = _core.File(os.dup(number), path)
    except OSError as error:
        raise translate(error, f"take over {label(name)}") from error
    key, private = handles.key_of(os.fstat(file.fd)), request._replace(inheritable=False)
    handle = _handle_for(private, key, file, path, header, request.access)
    if request.inheritable:
        handle.keep_inheritable(number)
    else:
        os.close(number)
    return handle

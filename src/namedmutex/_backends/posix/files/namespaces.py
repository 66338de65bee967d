"""Private namespaces. Old and new releases must agree on this layout.

    namedmutex-space-HASH-RANDOM/   its creator holds an exclusive flock on it
        descriptor                  a page; empty until the creator has won any race
        group-GID                   shows that the creator is in this group of the boundary
        objects/                    the mutexes; whoever has it open holds a shared flock

Anyone can take a fixed name first. So the name has a random part, and only a directory whose
owner is inside the boundary counts.
"""

from __future__ import annotations

import fcntl
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import NamedTuple

from ...._runtime import process
from ...._values.access import ALL, MAXIMUM_ALLOWED, Descriptor, Entry
from ...._values.errors import AccessDeniedError, InvalidHandleError, MutexError, MutexNotFoundError
from ...._values.names import label
from ...interface import Bounds
from .. import _core
from ..page import layout
from ..security import accounts, descriptors, permissions
from ..system import translate, user_label
from . import lifetime, paths

_PREFIX = f"{paths.PREFIX}space-"
_OBJECTS, _DESCRIPTOR = "objects", "descriptor"
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_PATIENCE = 5.0


class _Space(NamedTuple):
    """A private namespace that this process has open."""

    path: str
    bounds: Bounds
    objects: _core.File
    beacon: _core.File | None = None  # the creator's


_spaces: list[_Space] = []


def open_namespace(
    bounds: Bounds, create: bool, descriptor: Descriptor | None
) -> Callable[[], None]:
    base = paths.base_directory(None)

    def attempt() -> _Space:
        space = _create(base, bounds, descriptor) if create else _open(base, bounds)
        if any(other.bounds == bounds and other.path != space.path for other in _spaces):
            _close(space)
            raise MutexError(
                f"This process still has an earlier {_what(bounds)} open, whose creator is gone. "
                "Close that one first.",
                52,  # ERROR_DUP_NAME
            )
        _spaces.append(space)
        return space

    return partial(process.exclusively, _close, _patiently(attempt, base, bounds))


@contextmanager
def directory_of(bounds: Bounds, former: str | None) -> Iterator[str]:
    """Where the namespace's mutexes are. `former` is where a pickled handle's was."""
    for space in list(_spaces):
        if space.bounds == bounds and former in (None, f"{space.path}/{_OBJECTS}"):
            if not space.objects.intact():
                raise InvalidHandleError(
                    f"Other code closed the file descriptors of the {_what(bounds)}. In a daemon, "
                    "open it after closing descriptors."
                )
            yield f"{space.path}/{_OBJECTS}"
            return
    if former is None:
        raise _not_found(bounds)
    path = os.path.dirname(former)
    base = os.path.dirname(path)

    def attempt() -> _Space:
        # It may have outlived its creator. Only if it is gone can a successor stand in for it.
        with suppress(FileNotFoundError, NotADirectoryError), lifetime.directory(path) as top:
            if _is_inside(top.fd, base, bounds) and (page := _read_page(top.fd)):
                return _join(path, top.fd, bounds, page)
        return _open(base, bounds)

    space = _patiently(attempt, base, bounds)
    try:
        yield f"{space.path}/{_OBJECTS}"
    finally:
        process.exclusively(_close, space)


def _patiently(attempt: Callable[[], _Space], base: str, bounds: Bounds) -> _Space:
    try:
        return lifetime.patiently(attempt, _PATIENCE, lambda: f"creating the {_what(bounds)}")
    except MutexError:
        raise
    except OSError as error:
        raise translate(error, f"use the {_what(bounds)} in {base}") from error


def _what(bounds: Bounds) -> str:
    return f"private namespace {label(bounds.alias)}"


def _not_found(bounds: Bounds) -> MutexNotFoundError:
    return MutexNotFoundError(
        f"There is no {_what(bounds)} with the boundary {label(bounds.boundary)}. It can be "
        "opened only while its creator has it open."
    )


def _prefix(base: str, bounds: Bounds) -> str:
    identity = "\0".join((bounds.alias, bounds.boundary, *bounds.trustees))
    return f"{base}/{_PREFIX}{paths.digest(identity)}-"


# --- Finding


def _is_inside(top: int, base: str, bounds: Bounds) -> bool:
    """Whether the directory's owner is inside the boundary."""
    uid = os.fstat(top).st_uid
    for trustee in bounds.trustees:
        kind, _, number = trustee.partition(":")
        if kind == "user" and int(number) != uid:
            return False
        if kind == "group":
            proof = os.lstat(f"group-{number}", dir_fd=top)
            if proof.st_uid != uid or int(number) not in accounts.groups_of_owner(proof, base):
                return False
    return True


def _read_page(top: int) -> bytes:
    with lifetime.closing(os.open(_DESCRIPTOR, _READ, dir_fd=top)) as file:
        page = os.pread(file.fd, layout.SIZE, 0)
    return page if len(page) == layout.SIZE else b""


def _open_if_live(path: str, bounds: Bounds, stack: ExitStack) -> int | None:
    """A descriptor of the directory, if it can be trusted and its creator has it open."""
    with suppress(FileNotFoundError, NotADirectoryError):
        top = stack.enter_context(lifetime.directory(path))
        if lifetime.try_lock(top.fd, fcntl.LOCK_SH):
            tidy(path)
        elif _is_inside(top.fd, os.path.dirname(path), bounds):
            return top.fd
        top.close()  # strangers can make any number of them
    return None


def _open(base: str, bounds: Bounds) -> _Space:
    is_barred = False
    for path in paths.starting_with(_prefix(base, bounds)):
        with ExitStack() as stack:
            try:
                top = _open_if_live(path, bounds, stack)
            except PermissionError:
                is_barred = is_barred or _may_be_genuine(path, bounds)
                continue
            with suppress(FileNotFoundError):
                if top is not None and (page := _read_page(top)):
                    return _join(path, top, bounds, page)
    if is_barred:
        raise _denied(bounds)
    raise _not_found(bounds)


def _may_be_genuine(path: str, bounds: Bounds) -> bool:
    """Judge a directory that we can't read. Those inside the boundary can read a genuine one."""
    if not _unmet(bounds):
        return False
    try:
        owner = f"user:{os.lstat(path).st_uid}"
    except FileNotFoundError:
        return False
    return all(each == owner for each in bounds.trustees if each.startswith("user:"))


def _unmet(bounds: Bounds) -> list[str]:
    """The boundary's trustees that the caller is not."""
    return sorted(set(bounds.trustees) - {"everyone", *accounts.caller()})


def _denied(bounds: Bounds) -> AccessDeniedError:
    return AccessDeniedError(
        f"No {_what(bounds)} grants access to {user_label(os.geteuid())}. Its creator can allow "
        "it with security=."
    )


def _join(path: str, top: int, bounds: Bounds, page: bytes) -> _Space:
    what = f"The {_what(bounds)}"
    layout.read_header(page, what)
    descriptors.check_access(descriptors.read_descriptor(page, what), MAXIMUM_ALLOWED, what)
    with ExitStack() as undo:
        objects = undo.enter_context(lifetime.directory(_OBJECTS, top))
        lifetime.lock(objects, f"{path}/{_OBJECTS}", fcntl.LOCK_SH)
        undo.pop_all()
    return _Space(path, bounds, objects)


# --- Creating


def _create(base: str, bounds: Bounds, descriptor: Descriptor | None) -> _Space:
    if missing := _unmet(bounds):
        raise AccessDeniedError(
            f"To create the {_what(bounds)}, the caller must be inside its boundary, and "
            f"{user_label(os.geteuid())} is not {' and '.join(missing)}."
        )
    _refuse_rivals(base, bounds, None)
    descriptor = descriptors.complete(descriptor)
    path = _prefix(base, bounds) + os.urandom(16).hex()
    os.mkdir(path, 0o700)
    with ExitStack() as undo:
        undo.callback(tidy, path)
        try:
            os.chmod(path, 0o700)
            top = undo.enter_context(lifetime.directory(path))
        except FileNotFoundError:  # until we have the lock, it looks stale
            raise lifetime.Busy from None
        lifetime.lock(top, path, fcntl.LOCK_EX)
        for group in (each for each in bounds.trustees if each.startswith("group:")):
            with _new_file(group.replace(":", "-"), top.fd) as proof:
                os.fchown(proof.fd, -1, int(group.removeprefix("group:")))
        os.mkdir(_OBJECTS, 0o700, dir_fd=top.fd)
        os.chmod(_OBJECTS, 0o700, dir_fd=top.fd)
        objects = undo.enter_context(lifetime.directory(_OBJECTS, top.fd))
        lifetime.lock(objects, f"{path}/{_OBJECTS}", fcntl.LOCK_SH)
        permissions.apply(objects.fd, permissions.implied_by(descriptor), permissions.CHANGE)
        with _new_file(_DESCRIPTOR, top.fd) as file:
            everyone = permissions.Permissions({}, {}, True)
            permissions.apply(file.fd, everyone, permissions.READ)
            permissions.apply(top.fd, _onlookers(bounds, descriptor), permissions.LOOK)
            # Racing creators show themselves before they look, so no two miss each other.
            _refuse_rivals(base, bounds, path)
            page = layout.new_page(bounds.alias, descriptors.encode(descriptor), layout.NAMESPACE)
            lifetime.fill(file, page)
        undo.pop_all()
    return _Space(path, bounds, objects, top)


def _new_file(name: str, top: int) -> lifetime.closing:
    return lifetime.closing(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=top))


def _onlookers(bounds: Bounds, descriptor: Descriptor) -> permissions.Permissions:
    """Those who may open it, and those who may create it: they must see whether it is live."""
    narrowest = max(bounds.trustees)  # "everyone" < "group:…" < "user:…"
    if descriptor.dacl is not None:
        descriptor = descriptor._replace(dacl=(Entry(True, narrowest, ALL), *descriptor.dacl))
    return permissions.implied_by(descriptor)


def _refuse_rivals(base: str, bounds: Bounds, own: str | None) -> None:
    for path in paths.starting_with(_prefix(base, bounds)):
        with ExitStack() as stack, suppress(PermissionError, FileNotFoundError):
            if path == own or (top := _open_if_live(path, bounds, stack)) is None:
                continue
            if not _read_page(top):
                raise lifetime.Busy
            raise MutexError(
                f"The {_what(bounds)} exists already. Use PrivateNamespace.open().",
                183,  # ERROR_ALREADY_EXISTS
            )


# --- Removing


def _close(space: _Space) -> None:
    if space in _spaces:
        _spaces.remove(space)
    if space.beacon is not None:
        space.beacon.close()
    space.objects.close()
    tidy(space.path)


def tidy(path: str) -> bool:
    """Remove a namespace, if nobody has it or a mutex of it open and we may. Say if we did."""
    try:
        # Root may be doing this in another user's directory, so no path is followed twice.
        with lifetime.directory(path) as top:
            if not lifetime.try_lock(top.fd, fcntl.LOCK_SH):
                return False
            with suppress(FileNotFoundError), lifetime.directory(_OBJECTS, top.fd) as objects:
                if not lifetime.try_lock(objects.fd, fcntl.LOCK_EX):
                    return False
                for name in os.listdir(objects.fd):
                    with suppress(OSError):
                        _remove_if_stale(name, objects.fd)
                os.rmdir(_OBJECTS, dir_fd=top.fd)
            names = os.listdir(top.fd)
            for name in (n for n in names if n == _DESCRIPTOR or n.startswith("group-")):
                os.unlink(name, dir_fd=top.fd)
            os.rmdir(path)
    except OSError:
        return False
    return True


def _remove_if_stale(name: str, objects: int) -> None:
    if name.startswith(paths.PREFIX) and stat.S_ISREG(os.lstat(name, dir_fd=objects).st_mode):
        with lifetime.closing(os.open(name, _READ, dir_fd=objects)) as file:
            if lifetime.try_lock(file.fd, fcntl.LOCK_EX) and lifetime.is_linked(
                file.fd, name, objects
            ):
                os.unlink(name, dir_fd=objects)


def clean(base: str) -> list[str]:
    """Remove the namespaces that are over, and return their paths."""
    spaces = paths.starting_with(f"{base}/{_PREFIX}")
    return [path for path in spaces if process.exclusively(tidy, path)]


@process.in_forked_child
def _stop_being_the_creator() -> None:
    for space in _spaces:
        if space.beacon is not None:
            space.beacon.close()

"""The descriptor in the page, and the file permissions that back it."""

from __future__ import annotations

import os
import stat
import struct
import sys
from binascii import crc32
from contextlib import suppress
from functools import lru_cache, partial

from ...._runtime import process
from ...._runtime.log import log
from ...._values.access import ALL, MAX_ENTRIES, Descriptor, Entry, grant, refusal
from ...._values.errors import AccessDeniedError, InvalidHandleError, MutexError
from ...._values.names import LOCAL, Name, label
from ..page import layout
from ..system import user_label
from . import accounts, permissions

_NEVER_CHANGED = bytes(8)
_MOST_READS = 100_000
_CHECKSUM = struct.Struct("=I")  # of all that follows it, to the last entry
_HEAD = struct.Struct("=IHh")  # the owner's id and kind; the number of entries, or -1 for no DACL
_ENTRY = struct.Struct("=II")  # the trustee's id; allow << 31 | kind << 24 | mask
_KINDS = ("everyone", "owner", "user", "group")


def default_descriptor() -> Descriptor:
    """The creating user and root."""
    return _default_for(os.geteuid())


def complete(descriptor: Descriptor | None) -> Descriptor:
    """The descriptor of an object that the caller creates."""
    if descriptor is None:
        return default_descriptor()
    return descriptor if descriptor.owner else descriptor._replace(owner=f"user:{os.geteuid()}")


@lru_cache(maxsize=8)
def _default_for(uid: int) -> Descriptor:
    users = dict.fromkeys((f"user:{uid}", "user:0"))
    return Descriptor(f"user:{uid}", tuple(Entry(True, user, ALL) for user in users))


def _split(trustee: str) -> tuple[int, int]:
    kind, _, number = trustee.partition(":")
    return int(number or 0), _KINDS.index(kind)


def _join(number: int, kind: int) -> str:
    return _KINDS[kind] if kind < 2 else f"{_KINDS[kind]}:{number}"


@lru_cache(maxsize=64)
def encode(descriptor: Descriptor) -> bytes:
    """Pack a descriptor whose owner is set and whose trustees are numeric."""
    assert descriptor.owner is not None
    dacl = descriptor.dacl
    body = _HEAD.pack(*_split(descriptor.owner), -1 if dacl is None else len(dacl))
    for allow, trustee, mask in dacl or ():
        number, kind = _split(trustee)
        body += _ENTRY.pack(number, allow << 31 | kind << 24 | mask & ALL)
    return _CHECKSUM.pack(crc32(body)) + body


@lru_cache(maxsize=64)
def _decode(data: bytes) -> Descriptor | None:
    owner, owner_kind, count = _HEAD.unpack_from(data, _CHECKSUM.size)
    body = data[_CHECKSUM.size :][: _HEAD.size + max(count, 0) * _ENTRY.size]
    if count > MAX_ENTRIES or _CHECKSUM.unpack_from(data)[0] != crc32(body):
        return None
    entries = tuple(
        Entry(bool(packed >> 31), _join(number, packed >> 24 & 3), packed & ALL)
        for number, packed in _ENTRY.iter_unpack(body[_HEAD.size :])
    )
    return Descriptor(_join(owner, owner_kind & 3), None if count < 0 else entries)


def offset_of(generation: int) -> int:
    return layout.DESCRIPTORS + generation % 2 * layout.DESCRIPTOR_SIZE


def _checked(data: bytes, what: str) -> Descriptor:
    descriptor = _decode(data) if len(data) == layout.DESCRIPTOR_SIZE else None
    if descriptor is None:
        raise InvalidHandleError(
            f"{what} has a damaged security descriptor. Stop the processes that have it open."
        )
    return descriptor


def read_descriptor(page: bytes, what: str) -> Descriptor:
    """The descriptor in a page that nobody was changing when it was read."""
    start = offset_of(struct.unpack_from("=Q", page, layout.DESCRIPTOR_GENERATION)[0])
    return _checked(page[start : start + layout.DESCRIPTOR_SIZE], what)


def current_descriptor(fd: int, what: str, page: bytes = b"") -> Descriptor:
    """The descriptor of a live object. `page` may be a copy that was read before.

    A writer fills the copy that is not in use and then counts the generation up. So a copy is
    whole if the generation is the same before and after reading it.
    """
    after = os.pread(fd, 8, layout.DESCRIPTOR_GENERATION)
    if page and after == _NEVER_CHANGED:
        return read_descriptor(page, what)
    for _ in range(_MOST_READS):
        before = after
        data = os.pread(
            fd, layout.DESCRIPTOR_SIZE, offset_of(int.from_bytes(before, sys.byteorder))
        )
        if (after := os.pread(fd, 8, layout.DESCRIPTOR_GENERATION)) == before:
            return _checked(data, what)
    raise MutexError(f"The descriptor of {what} never stops changing.", 170)  # ERROR_BUSY


@lru_cache(maxsize=64)
def _rights(descriptor: Descriptor, uid: int, *gids: int) -> int:
    return descriptor.rights_of(accounts.trustees(uid, gids))


def check_access(descriptor: Descriptor, wanted: int, what: str) -> int:
    """The access that the caller, as who it is now, gets for a new handle."""
    allowed = _rights(descriptor, os.geteuid(), *accounts.own_groups())
    if granted := grant(wanted, allowed):
        return granted
    raise refusal(what, user_label(os.geteuid()), wanted, allowed)


def is_hidden(name: Name | None) -> bool:
    """Whether no other user can reach the object's file by a path.

    Such a file is open to all, so that a process which changes its user can still reopen it
    through its own descriptor and take a lease.
    """
    return name is None or name.scope == LOCAL


def protect(fd: int, descriptor: Descriptor, name: Name | None) -> None:
    """Set the permissions of a new file, which so far only its owner can open."""
    mode = 0o666 if is_hidden(name) else 0o600
    permissions.set_mode(fd, mode | stat.S_ISVTX)  # systemd-tmpfiles does not age sticky files
    if descriptor == default_descriptor():
        return
    if is_hidden(name):
        warn_if_out_of_reach(descriptor, name)
    else:
        permissions.apply(fd, permissions.implied_by(descriptor))
        hand_over(fd, descriptor)


def hand_over(fd: int, descriptor: Descriptor) -> None:
    """Let the descriptor's owner own the file, and so change its permissions. Only root can."""
    kind, _, number = str(descriptor.owner).partition(":")
    if kind == "user" and os.geteuid() == 0:
        with suppress(PermissionError):  # without CAP_CHOWN
            os.fchown(fd, int(number), -1)


def warn_if_out_of_reach(descriptor: Descriptor, name: Name | None) -> None:
    """Two users who think that they share a `Local\\` name would both get inside."""
    ourselves = ("everyone", "owner", "user:0", descriptor.owner, *accounts.caller()[:2])
    others = [e.trustee for e in descriptor.dacl or () if e.allow and e.trustee not in ourselves]
    if name is not None and others:
        _warn(
            "%s grants access to %s, but every user has a mutex of their own under that name. "
            "To share one, start the name with 'Global\\'.",
            label(name),
            others[0],
        )


def _warn(message: str, *args: object) -> None:
    process.unguarded(partial(log, "warning", message, *args))


def check_reusable(fd: int, path: str, descriptor: Descriptor) -> None:
    """Refuse another user's stale file, unless it is as safe as a new one."""
    status = os.fstat(fd)
    wanted, present = permissions.implied_by(descriptor), permissions.read(fd)
    owner, ourselves = status.st_uid, (0, os.geteuid())
    groups = accounts.groups_of_owner(status, os.path.dirname(path))
    if status.st_nlink != 1 or status.st_size not in (0, layout.SIZE):
        fault = "it is no mutex's file, or has a second name"
    elif owner and not descriptor.rights_of(accounts.trustees(owner, groups)):
        fault = "its owner could open it, and has no rights in the new descriptor"
    elif stranger := present.beyond(wanted, (owner, *ourselves)):
        fault = f"it admits {stranger}, and the new descriptor does not"
    else:
        if left_out := wanted.beyond(present, ourselves):
            _warn(
                "%s is left over from %s and was reused. It keeps out %s, whom the new descriptor "
                "allows. To mend that, remove it while no process has it open.",
                path,
                user_label(owner),
                left_out,
            )
        return
    raise AccessDeniedError(
        f"{path} is left over from {user_label(owner)}, and {user_label(os.geteuid())} may not "
        f"remove it. Reusing it is not safe: {fault}. Pass the same security= in every program, "
        "or remove the file as its owner or as root."
    )

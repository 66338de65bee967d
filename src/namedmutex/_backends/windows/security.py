"""Between plain descriptors and the kernel's self-relative SECURITY_DESCRIPTOR."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable
from ctypes import byref, c_void_p
from functools import cache, lru_cache

from ..._values.access import ALL, SYNCHRONIZE, Access, Descriptor, Entry, to_mask
from ..._values.errors import MutexError
from . import api

EVERYONE, SYSTEM = "S-1-1-0", "S-1-5-18"
GENERIC_ALL = Access.GENERIC_ALL.value
OWNER_PART, DACL_PART = 0x1, 0x4
_MEANINGFUL = ALL | 0xF0000000
_HEAD = struct.Struct("<BxHIIII")  # revision, control; offsets of owner, group, SACL and DACL
_ACL = struct.Struct("<BxHH2x")  # revision, size, count
_ACE = struct.Struct("<BBHI")  # type, flags, size, mask
_SELF_RELATIVE, _DACL_PRESENT, _INHERIT_ONLY = 0x8000, 0x4, 0x8
_LONGEST_SID = 68
_TOKEN_IMPERSONATE, _TOKEN_QUERY, _TOKEN_USER = 0x4, 0x8, 1
# Values of SID_NAME_USE. Service accounts such as SYSTEM count as well-known groups.
_USES = {"user": (1, 5, 9), "group": (2, 4, 5)}


def pack_sid(text: str) -> bytes:
    try:
        _, revision, authority, *parts = text.split("-")
        if text[0] not in "Ss" or revision != "1" or len(parts) > 15:
            raise ValueError
        number = int(authority, 16 if authority[:2].lower() == "0x" else 10)
        tail = struct.pack(f"<{len(parts)}I", *map(int, parts))
        return bytes((1, len(parts))) + number.to_bytes(6) + tail
    except (ValueError, OverflowError, struct.error):
        raise ValueError(f"{text!r} is not a trustee or a SID") from None


def _unpack_sid(data: bytes, start: int = 0) -> str:
    parts = struct.unpack_from(f"<{data[start + 1]}I", data, start + 8)
    return "-".join(map(str, ("S-1", int.from_bytes(data[start + 2 : start + 8]), *parts)))


def _user_of(token: api.Owned) -> str:
    buffer = (c_void_p * 32)()  # TOKEN_USER, and then the SID that it points to
    size = api.DWORD()
    if not api.GetTokenInformation(token, _TOKEN_USER, buffer, ctypes.sizeof(buffer), byref(size)):
        raise api.error("find the current user")
    return _unpack_sid(ctypes.string_at(buffer[0] or 0, _LONGEST_SID))


@cache
def _process_user() -> str:
    token = api.Owned()
    api.OpenProcessToken(api.THIS_PROCESS, _TOKEN_QUERY, byref(token))
    return _user_of(token)


def current_user() -> str:
    """The SID of whom this thread acts as."""
    token = api.Owned()
    api.OpenThreadToken(api.THIS_THREAD, _TOKEN_QUERY, True, byref(token))
    return _user_of(token) if token else _process_user()


def as_this_thread(function: Callable[[], None]) -> Callable[[], None]:
    """Let another thread call a function as whomever this one impersonates."""
    token = api.Owned()
    if not api.OpenThreadToken(api.THIS_THREAD, _TOKEN_IMPERSONATE, True, byref(token)):
        if api.last_error() == 1008:  # ERROR_NO_TOKEN
            return function
        raise api.error("pass on this thread's identity")

    def impersonating() -> None:
        if not api.SetThreadToken(None, token):
            raise api.error("pass on this thread's identity")
        try:
            function()
        finally:
            api.SetThreadToken(None, None)

    return impersonating


def sid_of(trustee: str, owner: str) -> str:
    # Not the OWNER RIGHTS SID, which would take away the rights that an owner always has.
    if trustee == "owner":
        return owner
    if trustee == "everyone":
        return EVERYONE
    kind, _, account = trustee.partition(":")
    if kind not in _USES:
        return _unpack_sid(pack_sid(trustee))
    if account[:4].upper() == "S-1-":
        return _unpack_sid(pack_sid(account))
    sid, domain = ctypes.create_string_buffer(_LONGEST_SID), ctypes.create_unicode_buffer(256)
    sid_size, domain_size, use = api.DWORD(len(sid)), api.DWORD(len(domain)), api.DWORD()
    found = "\0" not in account and api.LookupAccountNameW(
        None, account, sid, byref(sid_size), domain, byref(domain_size), byref(use)
    )
    if not found or use.value not in _USES[kind]:
        raise ValueError(f"There is no {kind} {account!r} on this machine.")
    return _unpack_sid(sid.raw)


def resolve_trustee(trustee: str) -> str:
    return trustee if trustee in ("everyone", "owner") else sid_of(trustee, "")


def resolve(descriptor: Descriptor | None, owner: str | None = None) -> Descriptor:
    """The same with an owner, and with SIDs only. By default it admits the caller and SYSTEM."""
    owner = owner or current_user()
    if descriptor is None:
        return _default_for(owner)
    owner = sid_of(descriptor.owner or "owner", owner)
    if descriptor.dacl is None:
        return Descriptor(owner, None)
    entries = (entry._replace(trustee=sid_of(entry.trustee, owner)) for entry in descriptor.dacl)
    return Descriptor(owner, tuple(entries))


@lru_cache(maxsize=8)
def _default_for(user: str) -> Descriptor:
    return Descriptor(user, tuple(Entry(True, sid, ALL) for sid in dict.fromkeys((user, SYSTEM))))


@lru_cache(maxsize=64)
def pack(descriptor: Descriptor) -> bytes:
    """The kernel's form of a descriptor that has SIDs only."""
    owner = pack_sid(descriptor.owner) if descriptor.owner else b""
    acl = b""
    if descriptor.dacl is not None:
        for allow, trustee, mask in descriptor.dacl:
            sid = pack_sid(trustee)
            acl += _ACE.pack(not allow, 0, _ACE.size + len(sid), mask) + sid
        acl = _ACL.pack(2, _ACL.size + len(acl), len(descriptor.dacl)) + acl
    offsets = _HEAD.size if owner else 0, 0, 0, _HEAD.size + len(owner) if acl else 0
    return _HEAD.pack(1, _SELF_RELATIVE | _DACL_PRESENT, *offsets) + owner + acl


@lru_cache(maxsize=64)
def pack_for_users(descriptor: Descriptor) -> bytes:
    """For an object that serves a mutex: whoever may wait for the mutex may use it fully."""
    if descriptor.dacl is None:
        return pack(Descriptor(None, None))
    entries = (e._replace(mask=GENERIC_ALL) for e in descriptor.dacl if e.mask & SYNCHRONIZE)
    return pack(Descriptor(None, tuple(entries)))


def unpack(data: bytes, what: str) -> Descriptor:
    _, control, owner_at, _, _, position = _HEAD.unpack_from(data)
    owner = _unpack_sid(data, owner_at) if owner_at else None
    if not control & _DACL_PRESENT or not position:
        return Descriptor(owner, None)
    entries = []
    count = _ACL.unpack_from(data, position)[2]
    position += _ACL.size
    for _ in range(count):
        kind, flags, size, mask = _ACE.unpack_from(data, position)
        if kind > 1:
            raise MutexError(f"{what} has an entry of type {kind}, neither allow nor deny.", 50)
        if not flags & _INHERIT_ONLY:
            sid = _unpack_sid(data, position + _ACE.size)
            entries.append(Entry(kind == 0, sid, to_mask(mask & _MEANINGFUL)))
        position += size
    return Descriptor(owner, tuple(entries))


def read(handle: c_void_p, what: str) -> Descriptor:
    """An object's descriptor, with SIDs only. The handle needs READ_CONTROL."""
    size = api.DWORD(512)
    while True:
        buffer = ctypes.create_string_buffer(size.value)
        parts = OWNER_PART | DACL_PART
        if api.GetKernelObjectSecurity(handle, parts, buffer, len(buffer), byref(size)):
            return unpack(buffer.raw, what)
        if api.last_error() != 122:  # ERROR_INSUFFICIENT_BUFFER
            raise api.error(f"read the security descriptor of {what}")


def peek(handle: c_void_p) -> Descriptor | None:
    """The same if the caller may read it, whatever the handle's rights."""
    try:
        return read(api.duplicate(handle, Access.READ_CONTROL.value), "")
    except MutexError:
        return None


def plain(descriptor: Descriptor) -> Descriptor:
    """With `everyone` for its SID, as on every OS."""
    if descriptor.dacl is None:
        return descriptor
    entries = (
        entry._replace(trustee="everyone") if entry.trustee == EVERYONE else entry
        for entry in descriptor.dacl
    )
    return descriptor._replace(dacl=tuple(entries))

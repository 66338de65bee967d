"""What the kernel enforces: mode bits, and a POSIX ACL for named users and groups.

The kernel knows only "may open" and "may not". It has to admit everyone who has any right, and
never anyone whom no allow entry covers. A file's owner and root are beyond its reach.
"""

import errno
import os
import stat
import struct
import sys
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple, Self

from ...._values.access import Descriptor
from ...._values.errors import MutexError
from . import accounts

READ, READ_WRITE = 0o4, 0o6  # for a file
LOOK, CHANGE = 0o5, 0o7  # for a directory

# Linux's format, from <linux/posix_acl_xattr.h>.
_ATTRIBUTE = "system.posix_acl_access"
_VERSION = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")  # tag, bits, id
_OWNER, _USER, _OWN_GROUP, _GROUP, _MASK, _OTHERS = 1, 2, 4, 8, 16, 32
_NO_ID = 2**32 - 1


class Permissions(NamedTuple):
    """Who is admitted. A user's entry decides; else any of their groups' entries; else `others`."""

    users: dict[int, bool]
    groups: dict[int, bool]
    others: bool

    def admits(self, uid: int, gids: Collection[int]) -> bool:
        if uid in self.users:
            return self.users[uid]
        return any([self.groups[gid] for gid in gids if gid in self.groups] or [self.others])

    def admits_group(self, gid: int) -> bool:
        return self.groups.get(gid, self.others)

    def shared_with(self, other: Self) -> "Permissions":
        """Permissions that are safe under both."""
        users = {}
        for uid in self.users.keys() | other.users.keys():
            if not (self.users.get(uid, True) and other.users.get(uid, True)):
                users[uid] = False
            elif self.admits(uid, ()) and other.admits(uid, ()):
                users[uid] = True
        gids = self.groups.keys() | other.groups.keys()
        groups = {gid: self.admits_group(gid) and other.admits_group(gid) for gid in gids}
        return Permissions(users, groups, self.others and other.others)

    def beyond(self, limit: Self, ignored: Collection[int]) -> str | None:
        """Someone whom these admit and `limit` does not, other than the `ignored` users."""
        if self.others and not limit.others:
            return "everyone"
        for gid in self.groups.keys() | limit.groups.keys():
            if self.admits_group(gid) and not limit.admits_group(gid):
                return accounts.label("group", gid)
        for uid in (self.users.keys() | limit.users.keys()).difference(ignored):
            if uid in self.users:
                exceeds = self.users[uid] and not limit.admits(uid, accounts.groups_of(uid))
            else:  # a process can have groups that the account database does not show
                exceeds = not limit.users[uid] and (self.others or any(self.groups.values()))
            if exceeds:
                return accounts.label("user", uid)
        return None


def implied_by(descriptor: Descriptor) -> Permissions:
    """The narrowest permissions that admit everyone who has a right."""
    named = {descriptor.owner or "", *(entry.trustee for entry in descriptor.dacl or ())}
    groups = [trustee for trustee in named if trustee.startswith("group:")]
    users = {}
    for user in (trustee for trustee in named if trustee.startswith("user:")):
        admitted = bool(descriptor.rights_of([user]))
        # One who has rights only through a group gets no entry, so that the groups decide.
        if admitted or not any(descriptor.rights_of([user, group]) for group in groups):
            users[_id(user)] = admitted
    return Permissions(
        users,
        {_id(group): bool(descriptor.rights_of([group])) for group in groups},
        bool(descriptor.rights_of([])),
    )


def _id(trustee: str) -> int:
    return int(trustee.partition(":")[2])


def read(fd: int) -> Permissions:
    """A file's permissions, in which any access counts as admission."""
    status = os.fstat(fd)
    entries = [(_OWN_GROUP, 7, _NO_ID)]
    if sys.platform == "linux":
        try:
            entries = list(_ENTRY.iter_unpack(os.getxattr(fd, _ATTRIBUTE)[len(_VERSION) :]))
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.EOPNOTSUPP):
                raise
    mask = status.st_mode >> 3 & 7
    users: dict[int, bool] = {}
    groups: dict[int, bool] = {}
    for tag, bits, number in entries:
        if tag == _USER and mask:  # with an empty mask, Linux ignores the named entries
            users[number] = bool(bits & mask)
        elif tag == _OWN_GROUP or (tag == _GROUP and mask):
            gid = status.st_gid if tag == _OWN_GROUP else number
            groups[gid] = groups.get(gid, False) or bool(bits & mask)
    return Permissions({**users, status.st_uid: True}, groups, bool(status.st_mode & 7))


def apply(fd: int, wanted: Permissions, bits: int = READ_WRITE) -> None:
    """Give `bits` to those who are admitted, in one step."""
    status = os.fstat(fd)
    own_group = status.st_gid if wanted.admits_group(status.st_gid) else _regroup(fd, wanted)
    users = {uid: ok for uid, ok in sorted(wanted.users.items()) if uid != status.st_uid}
    groups = {gid: ok for gid, ok in sorted(wanted.groups.items()) if gid != own_group}
    owner_bits, group_bits = bits | READ_WRITE, bits * wanted.admits_group(own_group)
    entries = [
        (_OWNER, owner_bits, _NO_ID),
        *((_USER, bits * ok, uid) for uid, ok in users.items()),
        (_OWN_GROUP, group_bits, _NO_ID),
        *((_GROUP, bits * ok, gid) for gid, ok in groups.items()),
        *([(_MASK, bits, _NO_ID)] if users or groups else []),
        (_OTHERS, bits * wanted.others, _NO_ID),
    ]
    # Even where mode bits would do: chmod would wake entries inherited from the directory.
    if _write_acl(fd, _VERSION + b"".join(_ENTRY.pack(*entry) for entry in entries)):
        return
    named = [("user", uid) for uid, ok in users.items() if ok and uid]
    named += [("group", gid) for gid, ok in groups.items() if ok]
    if named and not wanted.others:
        raise MutexError(
            f"This file system has no POSIX ACLs, so it can't admit {accounts.label(*named[0])} "
            "without admitting others. Grant access to one group that the creator is in, or to "
            "everyone, or use another directory.",
            50,  # ERROR_NOT_SUPPORTED
        )
    mode = owner_bits << 6 | (bits if named else group_bits) << 3 | bits * wanted.others
    set_mode(fd, mode | status.st_mode & stat.S_ISVTX)


def set_mode(fd: int, mode: int) -> None:
    """Leave out the sticky bit if it is refused: on FreeBSD only root may give it to a file."""
    try:
        os.fchmod(fd, mode)
    except OSError:
        os.fchmod(fd, mode & ~stat.S_ISVTX)


def _regroup(fd: int, wanted: Permissions) -> int:
    """Give the file to an admitted group, if we may. Return its group.

    That needs no ACL, and shows later users of a stale file that its owner was a member.
    """
    for gid, admitted in sorted(wanted.groups.items()):
        if admitted and not wanted.others:
            with suppress(OSError):
                os.fchown(fd, -1, gid)
                break
    return os.fstat(fd).st_gid


def _write_acl(fd: int, acl: bytes) -> bool:
    if sys.platform == "linux":
        try:
            os.setxattr(fd, _ATTRIBUTE, acl)
            return True
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise MutexError(
                    "The descriptor names a user or group id that is not mapped in this user "
                    "namespace. Use the ids that this container sees.",
                    1332,  # ERROR_NONE_MAPPED
                ) from error
            if error.errno != errno.EOPNOTSUPP:
                raise
    return False

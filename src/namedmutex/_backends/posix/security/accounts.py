"""Users and groups, and the trustees that stand for them."""

from __future__ import annotations

import errno
import grp
import os
import pwd
import stat
from collections.abc import Iterable

from ...._values.access import excerpt
from ..system import user_label

_NO_ID = 2**32 - 1
# The well-known SIDs that mean something here, so that one descriptor can serve every OS.
_WELL_KNOWN = {
    "S-1-5-18": "user:0",  # SYSTEM
    "S-1-5-32-544": "user:0",  # Administrators
    "S-1-5-11": "everyone",  # Authenticated Users
    "S-1-5-32-545": "everyone",  # Users
}


def resolve_trustee(trustee: str) -> str:
    kind, colon, account = trustee.partition(":")
    if not colon:
        resolved = _WELL_KNOWN.get(trustee, trustee)
        if resolved.startswith("S-"):
            raise ValueError(
                f"the SID {trustee} means nobody on this OS. Write user:NAME or group:NAME, or "
                "in SDDL S-1-22-1-UID or S-1-22-2-GID"
            )
        return resolved
    if account.isascii() and account.isdigit():  # a container's ids often have no names
        if len(account) > 20 or int(account) >= _NO_ID:
            raise ValueError(f"the {kind} id {account[:40]} is too large")
        return f"{kind}:{int(account)}"
    try:
        number = pwd.getpwnam(account).pw_uid if kind == "user" else grp.getgrnam(account).gr_gid
    except KeyError:
        raise ValueError(f"there is no {kind} named {excerpt(account)}") from None
    return f"{kind}:{number}"


def caller() -> list[str]:
    """The trustees that this process is now."""
    return trustees(os.geteuid(), own_groups())


def own_groups() -> list[int]:
    try:
        return [os.getegid(), *os.getgroups()]
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return [os.getegid()]  # macOS asks the account database, which may not know the user


def trustees(uid: int, gids: Iterable[int]) -> list[str]:
    return [f"user:{uid}", *(f"group:{gid}" for gid in gids)]


def groups_of(uid: int) -> set[int]:
    """A user's groups, as far as the account database knows."""
    try:
        account = pwd.getpwuid(uid)
        return set(os.getgrouplist(account.pw_name, account.pw_gid))
    except (KeyError, OSError):
        return set()


def groups_of_owner(status: os.stat_result, directory: str) -> set[int]:
    """The groups that a file's owner is known to be in.

    The file's own group is one, unless the directory may have handed it to a stranger.
    """
    above = os.stat(directory)
    is_gift = above.st_gid == status.st_gid and above.st_mode & stat.S_IWOTH
    return groups_of(status.st_uid) | (set() if is_gift else {status.st_gid})


def label(kind: str, number: int) -> str:
    if kind == "user":
        return user_label(number)
    try:
        return f"group {grp.getgrgid(number).gr_name}"
    except KeyError:
        return f"group {number}"

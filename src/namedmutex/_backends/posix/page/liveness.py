"""Tokens, and whether the process behind one still lives. If in doubt, it does.

A token holds all that is needed to judge it, so an owner can be judged from its first instant:

    bit 63      leased
    bits 43-62  if leased, BY_DESCRIPTOR and a serial number; else a stamp of the start time, or 0
    bits 24-42  the pid namespace, or 0 if there is none or it is unknown
    bits 2-23   the pid

A lease is a lock on one byte of the file, which the kernel ends with the process. It never
expires. A mapping holds it; where mappings hold no locks, as on overlayfs, a file descriptor does.
"""

from __future__ import annotations

import fcntl
import os
import sys
from functools import cache

from ...._runtime.process import in_forked_child, load
from .. import _core

LEASED, BY_DESCRIPTOR = 1 << 63, 1 << 62
_PIDS, _NAMESPACES, _STAMPS = 1 << 22, 1 << 19, 1 << 20
_HAS_NAMESPACES = sys.platform == "linux"

lost_a_lease: set[int] = set()  # devices on which a mapping was seen not to hold one


def mapping_holds_lease(file: _core.File) -> bool:
    """Overlayfs is known by name, as a child that is being spawned can make it pass the test."""
    return file.key()[0] not in lost_a_lease and not file.is_on_overlay()


def leased_token(serial: int, by_descriptor: bool = False) -> int:
    return LEASED | BY_DESCRIPTOR * by_descriptor | serial % (_STAMPS // 2) << 43 | _place()


@cache
def plain_token() -> int:
    """The token of a process without a lease, which psutil judges."""
    return (_inspect(os.getpid()) or 0) << 43 | _place()


def lease_offset(token: int) -> int:
    return token >> 2


def visible_pid(token: int) -> int | None:
    """The token's pid, if that number means the same process here."""
    namespace = token >> 24 & _NAMESPACES - 1
    if namespace != _namespace() or (_HAS_NAMESPACES and not namespace):
        return None
    return token >> 2 & _PIDS - 1 or None


def is_our_place(token: int) -> bool:
    return visible_pid(token) == os.getpid()


def is_alive(token: int, file: _core.File) -> bool:
    """Judge a token: by its lease where that can be relied on, else by its process."""
    if not (token & LEASED and _HAS_NAMESPACES):
        return process_is_alive(token)
    try:
        # A descriptor that now refers to another file shows no lease either.
        if _core.lease_is_held(file.fd, lease_offset(token)) or not file.intact():
            return True
    except OSError:
        return True
    if not token & BY_DESCRIPTOR and mapping_holds_lease(file):
        return False
    # It may have closed the descriptor, or be of a release that trusted a mapping here.
    if (pid := visible_pid(token)) is None:
        return not token & BY_DESCRIPTOR
    return process_is_alive(token) and _may_have_mapped(pid, file)


def process_is_alive(token: int) -> bool:
    """Judge a token without a look at its lease."""
    pid = visible_pid(token)
    if pid is None:
        return True
    if not _exists(pid):
        return False
    recorded, stamp = _recorded_stamp(token), _inspect(pid)
    return stamp is not None and (not recorded or not stamp or stamp == recorded)


def owns_without_descriptor(token: int, file: _core.File) -> bool:
    """Judge the owner of a file that has no handle. It is usually dead, so this takes evidence."""
    pid = visible_pid(token)
    if pid is None or is_our_place(token) or not is_alive(token, file):
        return False
    if token & LEASED:
        return True
    return 0 != _recorded_stamp(token) == _inspect(pid) and _may_have_mapped(pid, file)


def is_anchored(token: int) -> bool:
    """Whether its process can't lose its handle, and so is dead if the file has none."""
    return token & (LEASED | BY_DESCRIPTOR) == LEASED


def _recorded_stamp(token: int) -> int:
    return 0 if token & LEASED else token >> 43 & _STAMPS - 1


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # sends nothing; unlike /proc under hidepid, it can't overlook a process
    except ProcessLookupError:
        return sys.platform.startswith("freebsd") and _exists_out_of_sight(pid)
    except PermissionError:
        pass
    return True


def _exists_out_of_sight(pid: int) -> bool:
    """FreeBSD hides other jails' processes from kill(), and can hide other users'. Not so here."""
    try:
        socket = _core.open_bell(0)
        fcntl.fcntl(socket.fd, fcntl.F_SETOWN, pid)  # without O_ASYNC, this never signals
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _may_have_mapped(pid: int, file: _core.File) -> bool:
    """False if /proc shows that the process has not mapped the page: after an exec, say."""
    if not _HAS_NAMESPACES or not proc_is_ours():
        return True
    inode, sample = file.key()[1], _core.Page()
    try:
        if _shows_mapping(pid, inode):
            return True
        sample.map(file.fd, False)  # to see whether /proc would show it
        return not _shows_mapping(os.getpid(), inode)
    except OSError:
        return True
    finally:
        sample.unmap(True)


def _shows_mapping(pid: int, inode: int) -> bool:
    for thread in os.listdir(f"/proc/{pid}/task"):  # one that has ended shows nothing
        with open(f"/proc/{pid}/task/{thread}/maps", "rb") as maps:
            lines = maps.readlines()
        if rows := [line.split() for line in lines]:
            return any(row[1] == b"rw-s" and int(row[4]) == inode for row in rows)
    return False


@cache
def _place() -> int:
    pid = os.getpid()
    return _namespace() << 24 | (pid if pid < _PIDS else 0) << 2


@cache
def _namespace() -> int:
    try:
        # The kernel numbers namespaces densely, so the low bits tell the live ones apart.
        return os.stat("/proc/self/ns/pid").st_ino % (_NAMESPACES - 1) + 1 if _HAS_NAMESPACES else 0
    except OSError:
        return 0


def proc_is_ours() -> bool:
    """Whether psutil's pids are ours. `unshare --pid` leaves the outer /proc mounted."""
    try:
        return not _HAS_NAMESPACES or os.readlink("/proc/self") == str(os.getpid())
    except OSError:
        return False


@cache
def _boot_clock_is_shifted() -> bool:
    """Inside a time namespace, /proc shows other start times than outside."""
    try:
        with open("/proc/self/timens_offsets", "rb") as offsets:
            lines = offsets.readlines()
    except OSError:
        return False
    return any(field.strip(b"0") for line in lines for field in line.split()[1:])


def _start_time(pid: int) -> int:
    """Hundredths of a second since boot. qemu-user makes up a process's own /proc/PID/stat."""
    with open(f"/proc/{pid}/task/{pid}/stat", "rb") as status:
        ticks = int(status.read().rpartition(b")")[2].split()[19])
    return round(ticks * 100 / os.sysconf("SC_CLK_TCK"))


def _inspect(pid: int) -> int | None:
    """A stamp of the start time that no clock step changes; 0 if unknown, `None` for a zombie."""
    if not proc_is_ours():
        return 0
    try:
        load("psutil")
        import psutil
    except (ImportError, OSError):  # out of descriptors, say
        return 0
    try:
        process = psutil.Process(pid)
        # A process whose first thread has ended looks like a zombie while the others run on.
        if process.status() == psutil.STATUS_ZOMBIE and not (
            _HAS_NAMESPACES and process.num_threads() > 1
        ):
            return None
        if sys.platform == "linux":
            return 0 if _boot_clock_is_shifted() else _start_time(pid) % (_STAMPS - 1) + 1
        if sys.platform == "darwin":  # psutil follows a clock step there by whole seconds
            return round(process.create_time() % 1 * 1e6) % 1_000_000 + 1
    except psutil.ZombieProcess:
        return 0 if _HAS_NAMESPACES else None
    except (psutil.Error, OSError, IndexError):
        pass
    return 0


@in_forked_child
def _forget_who_we_are() -> None:
    for function in (plain_token, _place, _namespace, _boot_clock_is_shifted):
        function.cache_clear()

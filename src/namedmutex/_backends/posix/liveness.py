"""Tokens, and whether the process behind one still lives. If in doubt, it does.

A token holds all that is needed to judge it, so an owner can be judged from its first instant:

    bit 63      leased
    bits 43-62  if leased, the page's serial number; else a stamp of the start time, or 0
    bits 24-42  the pid namespace, or 0 if there is none or it is unknown
    bits 2-23   the pid
"""

from __future__ import annotations

import os
import sys
from functools import cache

from ..._process import in_forked_child, load
from . import _core

LEASED = 1 << 63
_PIDS, _NAMESPACES, _STAMPS = 1 << 22, 1 << 19, 1 << 20
_HAS_NAMESPACES = sys.platform == "linux"


def leased_token(serial: int) -> int:
    return LEASED | serial % _STAMPS << 43 | _place()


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


def is_alive(token: int, file: _core.File) -> bool:
    """Judge a token. The kernel's lease has the last word, and psutil judges the others."""
    if token & LEASED and _HAS_NAMESPACES:
        try:
            # A descriptor that now refers to another file shows no lease either.
            return _core.lease_is_held(file.fd, lease_offset(token)) or not file.intact()
        except OSError:
            return True
    pid = visible_pid(token)
    if pid is None:
        return True
    try:
        os.kill(pid, 0)  # sends nothing; unlike /proc under hidepid, it can't overlook a process
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    recorded, stamp = token >> 43 & _STAMPS - 1, _inspect(pid)
    return stamp is not None and (not recorded or not stamp or stamp == recorded)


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
        boot = psutil.boot_time() if sys.platform == "linux" else 0
        process = psutil.Process(pid)
        # A process whose first thread has ended looks like a zombie while the others run on.
        if process.status() == psutil.STATUS_ZOMBIE and not (
            _HAS_NAMESPACES and process.num_threads() > 1
        ):
            return None
        if sys.platform == "linux":
            started = process.create_time() - boot
            if psutil.boot_time() != boot or _boot_clock_is_shifted():
                return 0
            return round(started * 100) % (_STAMPS - 1) + 1
        if sys.platform == "darwin":  # psutil follows a clock step there by whole seconds
            return round(process.create_time() % 1 * 1e6) % 1_000_000 + 1
    except psutil.ZombieProcess:
        return 0 if _HAS_NAMESPACES else None
    except (psutil.Error, OSError):
        pass
    return 0


@in_forked_child
def _forget_who_we_are() -> None:
    for function in (plain_token, _place, _namespace, _boot_clock_is_shifted):
        function.cache_clear()

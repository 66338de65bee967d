"""This process: one lock for opening and closing, what to do after a fork, and who a pid is."""

from __future__ import annotations

import _thread
import os
import sys
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

from .._values.results import Owner

T = TypeVar("T")
Args = TypeVarTuple("Args")

# os.fork() waits for this lock, so a child never inherits a descriptor that was meant to live
# for a moment only. Acquiring and releasing a mutex do not take it.
_guard: Any = _thread.RLock()
# Not the guard: a finalizer that runs inside another thread's import may need that one.
_loading: Any = _thread.RLock()
_deferred: deque[Callable[[], object]] = deque()
_unguarded: deque[Callable[[], object]] = deque()
_resets: list[Callable[[], None]] = []
_pid = os.getpid()


def exclusively(function: Callable[[*Args], T], *args: *Args) -> T:
    """Call a function that opens or closes an object, one thread at a time."""
    notice_fork()
    try:
        with _guard:
            return function(*args)
    finally:
        _run_deferred()


def load(module: str) -> None:
    """Call this before importing psutil. A child forked during an import would hang at its own."""
    if module not in sys.modules:
        notice_fork()
        with _guard if _guard._is_owned() else _loading:  # a fork waits for either
            __import__(module)


def exclusively_later(job: Callable[[], object]) -> None:
    """Like `exclusively`, for finalizers: they can run anywhere, so they must never wait."""
    notice_fork()
    _deferred.append(job)
    _run_deferred()


def unguarded(job: Callable[[], object]) -> None:
    """Run a job once this thread has left the guard. Logging takes a lock that fork takes too."""
    _unguarded.append(job)
    _run_deferred()


def _run_deferred() -> None:
    while _deferred and not _guard._is_owned():
        try:
            if not _guard.acquire(blocking=False):
                break  # its owner runs the jobs
            if _deferred:
                _deferred.popleft()()
        finally:
            # Not contextlib.suppress: Ctrl-C could land in it, and leave the lock held.
            try:  # noqa: SIM105
                _guard.release()
            except RuntimeError:
                pass
    while _unguarded and not _guard._is_owned():
        try:
            job = _unguarded.popleft()
        except IndexError:  # another thread was faster
            return
        job()


def in_forked_child(reset: Callable[[], None]) -> Callable[[], None]:
    """Decorate a function that drops the parent's state."""
    _resets.append(reset)
    return reset


def notice_fork() -> None:
    """Catch up with a fork whose hooks have not run yet, or never will (uWSGI forks in C)."""
    if _pid != os.getpid():
        _reset()


def _reset() -> None:
    global _pid
    _pid = os.getpid()
    _unguarded.clear()
    for lock in (_guard, _loading):
        if not lock._is_owned():
            lock._at_fork_reinit()
    for reset in _resets:
        reset()


def _before_fork() -> None:
    global _pid_at_fork
    _pid_at_fork = _pid


def _after_in_child() -> None:
    if _pid == _pid_at_fork:  # in a new pid namespace, the child can have its parent's number
        _reset()


_pid_at_fork = _pid
if hasattr(os, "register_at_fork"):
    # The lock's own methods, because Ctrl-C could cut a Python function short.
    for _lock in (_guard, _loading):  # a fork takes the last one first
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )
    os.register_at_fork(
        before=_before_fork, after_in_parent=_run_deferred, after_in_child=_after_in_child
    )


def describe_owner(pid: int | None, thread_id: int | None, held_for: float | None) -> Owner:
    """Add what psutil can tell about a process of this machine."""
    if pid is None:
        return Owner(held_for=held_for)
    try:
        load("psutil")
        import psutil
    except (ImportError, OSError):  # out of descriptors, say
        return Owner(pid, thread_id, held_for)
    try:
        facts = psutil.Process(pid).as_dict(["name", "username", "status"])
    except (psutil.Error, OSError):
        return Owner(pid, thread_id, held_for)
    return Owner(pid, thread_id, held_for, facts["name"], facts["username"], facts["status"])

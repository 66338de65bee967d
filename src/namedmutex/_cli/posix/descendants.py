"""Finding and ending all that a command started.

A process group would be simpler, but the command shares the wrapper's with the rest of the
user's pipeline, and anyone can leave one. So this follows the tree. On Linux, orphans are adopted
and stay in it. Elsewhere, one is found only if it was seen before its parent ended.
"""

from __future__ import annotations

import os
import signal
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from ..._backends.posix import _core
from ..._backends.posix.page.liveness import proc_is_ours
from ..._backends.posix.system import has_linux_features

if TYPE_CHECKING:
    from psutil import Process


def _has_children() -> bool:
    """Reap those that have ended, and say whether any is left."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


class Descendants:
    """The processes that this one starts from now on, and theirs."""

    def __init__(self) -> None:
        self._adopts = has_linux_features() and _core.adopt_orphans()
        self._seen: set[Process] = set()
        self._strangers: set[Process] = set()
        self._has_strangers = _has_children()  # as after `helper & exec namedmutex run ...`
        if self._has_strangers:
            self._strangers, self._seen = self._find(), set()

    def get_ready(self) -> None:
        """Spend the time now that `kill` would need for loading."""
        import psutil  # noqa: F401

    def include(self, pid: int) -> None:
        """Keep track of a grandchild, which would not be found once its parent is killed."""
        if not self._adopts and proc_is_ours():
            import psutil

            with suppress(psutil.Error):
                self._seen.add(psutil.Process(pid))

    def remember(self) -> None:
        """Call this before a signal that may make orphans."""
        if not self._adopts:
            self._find()

    def remain(self) -> bool:
        if self._adopts and not self._has_strangers:
            return _has_children()  # exact, even where /proc hides a process
        _has_children()
        return bool(self._find())

    def send(self, number: int) -> None:
        if self.remain():
            _send(self._find(), number)

    def kill(self, child: int | None = None) -> None:
        """Return when all are gone. One that we may not signal is waited for.

        `child` is an unreaped child, which is killed even where psutil can't see it.
        """
        pause = 0.001
        while child is not None or self.remain():
            # Stopped first, so that none starts another, or takes its cue from another's death.
            stopped: set[Process] = set()
            for _ in range(20):
                if not (running := self._find() - stopped):
                    break
                _send(running, signal.SIGSTOP)
                stopped |= running
            _send(stopped, signal.SIGKILL)
            if child is not None:
                with suppress(OSError):
                    os.kill(child, signal.SIGKILL)
                child = None
            time.sleep(pause)
            pause = min(pause * 2, 0.5)

    def _find(self) -> set[Process]:
        if not proc_is_ours():
            return set()
        try:
            import psutil

            found = _family_of({psutil.Process(), *self._seen}) - {psutil.Process()}
            self._seen = {p for p in found - _family_of(self._strangers) if _is_running(p)}
        except (ImportError, OSError, MemoryError):  # the job may have replaced our own files
            return set()
        return set(self._seen)


def _family_of(heads: set[Process]) -> set[Process]:
    import psutil

    family: set[Process] = set()
    for head in sorted(heads, key=lambda process: process.pid != os.getpid()):
        if head not in family:
            with suppress(psutil.Error):
                family.update([head, *head.children(recursive=True)])
    return family


def _is_running(process: Process) -> bool:
    import psutil

    try:
        # A process whose first thread has ended looks like a zombie while the others run on.
        return process.is_running() and (
            process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
        )
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _send(processes: set[Process], number: int) -> None:
    """psutil checks that each pid is still the same process."""
    for process in processes:
        import psutil

        with suppress(psutil.Error):
            process.send_signal(number)

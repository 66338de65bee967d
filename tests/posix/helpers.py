import os
import signal
import subprocess
import sys

import psutil
import pytest

from namedmutex._backends.posix.page import layout
from namedmutex._backends.posix.waiting import waiters

from ..support import until
from ..support.backends.posix import IDS

on_posix = pytest.mark.backends(*IDS)
on_one_path = pytest.mark.backends(*IDS[:1])  # for code that the Linux and portable paths share
with_acls = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has POSIX ACLs")
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
NOBODY = 65534


def files_in(directory):
    return sorted(path for path in directory.rglob("*") if not path.is_dir())


def path_of(mutex):
    return mutex._handle.backend_handle.lock.path


def table_of(mutex):
    """The filled slots of the page's waiter table."""
    lock = mutex._handle.backend_handle.lock
    return list(waiters.read_table(lock.read(layout.SLOTS, layout.SIZE - layout.SLOTS)))


def stop(pid):
    os.kill(pid, signal.SIGSTOP)
    until(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)


def become(uid, gid=None, groups=()):
    """Code by which a peer changes its user. Python itself may be unreadable after that."""
    return (
        "import psutil\n"
        f"os.setgroups({list(groups)}); os.setgid({uid if gid is None else gid}); os.setuid({uid})"
    )


def unshared(*flags):
    """A command prefix for new namespaces. Skips the test where there can be none."""
    prefix = ["unshare", *flags]
    try:
        subprocess.run([*prefix, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"`{' '.join(prefix)}` needs Linux and root")
    return prefix

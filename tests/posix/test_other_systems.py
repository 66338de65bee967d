"""What macOS and FreeBSD do differently, played by a process that is told to behave so."""

import os
import sys
import time

import pytest

from namedmutex import WaitResult

from .helpers import path_of, unshared

pytestmark = [
    pytest.mark.backends("portable"),
    pytest.mark.skipif(sys.platform != "linux", reason="it imitates the other systems"),
]

REFUSE = "def refuse(number): raise OSError(number, os.strerror(number))\nimport errno, psutil\n"


def test_a_file_is_too_young_for_the_cleaner_of_macos(m):
    with m:
        status = os.stat(path_of(m))
    assert max(status.st_atime, status.st_mtime) > time.time() + 300 * 24 * 3600


def test_a_user_whose_groups_are_unknown_can_open(m, peer):
    stranger = peer(f"{REFUSE}os.getgroups = lambda: refuse(errno.EINVAL)")
    assert stranger("probe(NamedMutex(name))") is WaitResult.ACQUIRED


def test_an_owner_that_freebsd_hides_from_kill_is_alive(owner, peer):
    jailed = peer()
    jailed(f"{REFUSE}sys.platform = 'freebsd14'; os.kill = lambda *_: refuse(errno.ESRCH)")
    assert jailed("probe(m)") is WaitResult.TIMEOUT
    owner.kill()
    assert jailed("probe(m)") is WaitResult.ABANDONED


@pytest.mark.parametrize(
    ("then", "chosen"),
    [
        ("true", "/tmp"),
        ("mount -t tmpfs tmpfs /dev/shm", "/dev/shm"),
        ("rmdir /dev/shm && ln -s /var/tmp /dev/shm", "/dev/shm"),
    ],
)
def test_on_freebsd_a_bare_mount_point_is_no_dev_shm(backend, peer, monkeypatch, then, chosen):
    monkeypatch.delenv("NAMEDMUTEX_DIR")
    command = f"mount -t tmpfs tmpfs /dev && mkdir /dev/shm && {then}"
    other = peer(f"assert os.system({command!r}) == 0", prefix=unshared("--mount"))
    other("from namedmutex._backends.posix.files import paths; sys.platform = 'freebsd14'")
    assert other("paths.base_directory(None)") == chosen


def test_a_sticky_file_can_be_changed_where_only_root_may_keep_it_sticky(peer):
    other = peer("m = NamedMutex.create('Global\\\\' + name)")
    other(f"""{REFUSE}
os.setxattr = lambda *_: refuse(errno.EOPNOTSUPP)
fchmod = os.fchmod
os.fchmod = lambda fd, mode: refuse(errno.EINVAL) if mode & 0o1000 else fchmod(fd, mode)
m.set_security(namedmutex.SecurityDescriptor(dacl=None))
""")
    assert other("os.stat(m._handle.backend_handle.lock.path).st_mode & 0o7777") == 0o666

"""The kernel's locks can go while their process lives: on overlayfs, and by `os.closerange`."""

import os
import platform
import subprocess
import sys

import psutil
import pytest

from namedmutex import InvalidHandleError, MutexNotFoundError, NamedMutex, WaitResult, list_mutexes

from ..proof.test_environments import kill_inside
from ..support import probe, raises, until
from ..support.tools import require
from .helpers import files_in, on_posix, table_of, unshared

pytestmark = on_posix
on_linux = pytest.mark.backends("linux")

OPEN = "first = os.dup(0); m = NamedMutex(name, location=location)"
CLOSE_ALL = "os.closerange(first, 1024)"
FORK = """
    import time
    if not (pid := os.fork()):
        time.sleep(60); os._exit(0)
    pid
"""
MOUNT = """
    mount -t tmpfs tmpfs "$1" && cd "$1" && mkdir lower upper work merged &&
    mount -t overlay overlay -o lowerdir=lower,upperdir=upper,workdir=work merged && echo && read _
"""


@pytest.fixture
def overlay(backend, tmp_path_factory, monkeypatch):
    """Makes an overlayfs the default directory. It is reached through the process that has it."""
    top = tmp_path_factory.mktemp("overlay")
    command = [*unshared("--mount"), "sh", "-c", MOUNT, "sh", top]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        if not keeper.stdout.readline():
            pytest.skip("overlayfs can't be mounted here")
        monkeypatch.setenv("NAMEDMUTEX_DIR", f"/proc/{keeper.pid}/root{top}/merged")
        yield


@pytest.fixture(params=["default", "overlay"])
def anywhere(request, backend):
    if request.param == "overlay":
        request.getfixturevalue("overlay")


# --- Leases


@on_linux
@pytest.mark.parametrize("end", ["os._exit(1)", "os.execvp('sleep', ['sleep', '600'])"])
def test_on_overlayfs_an_owner_is_alive_until_it_ends(overlay, m, owner, end):
    child = psutil.Process(owner(FORK))
    try:
        assert probe(m) is WaitResult.TIMEOUT
        assert [each.state for each in list_mutexes()] == ["owned"]
        owner.begin(end)
        assert m.sync.acquire(timeout=20) is WaitResult.ABANDONED
    finally:
        child.kill()


@on_linux
def test_on_overlayfs_an_owner_in_another_container_is_judged_rightly(overlay, m, peer):
    inside = peer(prefix=unshared("--pid", "--fork", "--kill-child"))
    inside("m.sync.acquire()")
    assert probe(m) is WaitResult.TIMEOUT
    kill_inside(inside)
    assert probe(m) is WaitResult.ABANDONED


@on_linux
def test_a_process_tests_its_lease_also_on_a_file_system_that_it_does_not_know(overlay, m, peer):
    inside = peer("pass", prefix=unshared("--pid", "--fork", "--kill-child"))
    inside("""
        from namedmutex._backends.posix.page import liveness
        liveness.mapping_holds_lease = lambda file: True
        m = NamedMutex(name); m.sync.acquire()
    """)
    kill_inside(inside)
    assert probe(m) is WaitResult.ABANDONED


@on_linux
def test_on_overlayfs_an_owner_that_trusts_its_mapping_is_alive(overlay, m, peer):
    """The first release does."""
    trusting = peer("""
        from namedmutex._backends.posix.page.lock import PageLock
        PageLock._lease = lambda self, file: setattr(self, "token", self._take_lease(file, False))
        m = NamedMutex(name); m.sync.acquire()
    """)
    assert probe(m) is WaitResult.TIMEOUT
    trusting.kill()
    assert probe(m) is WaitResult.ABANDONED


@on_linux
def test_on_overlayfs_a_program_is_told_of_its_own_exec(overlay, m, owner):
    owner.begin("""
        code = f"import namedmutex; exit(namedmutex.NamedMutex({name!r}).sync.acquire(False).value)"
        os.execv(sys.executable, [sys.executable, "-c", code])
    """)
    assert owner.process.wait() == WaitResult.ABANDONED


@on_linux
def test_a_pin_outlasts_its_process(anywhere, m, peer):
    pinner = peer()
    child = psutil.Process(
        pinner("""
        import subprocess
        from namedmutex._backends.posix.page.pinning import pinned
        pin = pinned(m._handle.backend_handle.lock)
        fd = pin.__enter__(); m.sync.acquire()
        subprocess.Popen(["sleep", "60"], pass_fds=[fd]).pid
    """)
    )
    pinner.kill()
    assert probe(m) is WaitResult.TIMEOUT
    child.kill()
    assert m.sync.acquire(timeout=30) is WaitResult.ABANDONED


# --- Emulation


@pytest.fixture
def emulated():
    if sys.platform != "linux" or "LD_PRELOAD" in os.environ:
        pytest.skip("qemu-user needs Linux, and can't run a sanitizer")
    require(emulator := f"qemu-{platform.machine()}")
    # Its start time is then clearly not that of the process.
    return ["sh", "-c", 'sleep 0.05; exec "$@"', "sh", emulator]


def test_an_emulated_owner_is_alive(m, peer, emulated):
    other = peer(prefix=emulated)
    other("m.sync.acquire()")
    assert probe(m) is WaitResult.TIMEOUT
    child = psutil.Process(other(FORK))
    other.kill()
    try:
        assert m.sync.acquire(timeout=20) is WaitResult.ABANDONED, "its child must not count"
    finally:
        child.kill()


# --- Closed descriptors


def test_an_owner_that_closed_its_descriptors_keeps_others_out(anywhere, make, peer):
    daemon = peer(OPEN)
    daemon(f"m.sync.acquire(); {CLOSE_ALL}")
    for _ in range(2):  # neither an open nor a last close may remove the file
        with_handle = make()
        assert (with_handle.created, probe(with_handle)) == (False, WaitResult.TIMEOUT)
        with_handle.close()
    m = make()
    daemon("m.release()")
    with m:
        assert daemon("probe(m)") is WaitResult.TIMEOUT
    daemon("m.sync.acquire()")
    daemon.kill()
    assert probe(m) is WaitResult.ABANDONED


def test_a_daemon_that_closed_its_descriptors_goes_on(anywhere, make, peer):
    daemon = peer(OPEN)
    daemon(f"{CLOSE_ALL}\nwith m: m.get_security()")
    m = make()
    assert not m.created
    other = peer()
    other("m.sync.acquire()")
    daemon(CLOSE_ALL)
    other.kill()
    assert daemon("probe(m)") is WaitResult.ABANDONED


@on_linux
@pytest.mark.parametrize("forks", [False, True])
def test_a_mutex_outlives_its_descriptors(make, peer, directory, forks):
    daemon = peer(OPEN)
    if forks:
        daemon("if child := os.fork(): m.close(); os.wait(); os._exit(0)")
        parent = psutil.Process(daemon.pid)
        until(lambda: str(directory) not in repr([parent.open_files(), parent.memory_maps()]))
    daemon(CLOSE_ALL)
    make(how=NamedMutex.open).close()
    m = make(how=NamedMutex.open)
    daemon("m.sync.acquire()")
    assert probe(m) is WaitResult.TIMEOUT
    m.close()
    daemon("m.release(); m.close()")
    assert files_in(directory) == []
    daemon.finish()


@pytest.mark.parametrize("removed_by", ["open", "close"])
def test_a_mutex_that_was_removed_meanwhile_is_refused(overlay, make, peer, removed_by):
    daemon = peer(OPEN)
    earlier = make() if removed_by == "close" else None
    daemon(f"with m: pass\n{CLOSE_ALL}")
    if earlier is not None:
        earlier.close()
    with make():
        for way in ("with m: pass", "probe(m)"):
            with raises(InvalidHandleError, 6, "after closing descriptors"):
                daemon(way)
        assert daemon("probe(NamedMutex(name))") is WaitResult.TIMEOUT


def test_an_owner_that_closed_its_last_handle_keeps_no_file(anywhere, m, make, owner):
    owner("m.close()")
    m.close()
    with raises(MutexNotFoundError, 2):
        make(how=NamedMutex.open)


def test_a_doorbell_leaves_the_new_users_of_its_numbers_alone(m, peer, tmp_path):
    daemon = peer(OPEN)
    (tmp_path / "data").write_bytes(b"precious")
    with m:
        daemon("m.sync.acquire(timeout=0.05)")
        daemon(f"{CLOSE_ALL}; mine = [os.open({str(tmp_path / 'data')!r}, 0) for _ in range(9)]")
        daemon.begin_waiting()
        until(lambda: any(each.bell for each in table_of(m)))
    assert daemon.result() is WaitResult.ACQUIRED
    assert daemon("import gc; gc.collect(); [os.read(fd, 9) for fd in mine]") == [b"precious"] * 9


def test_a_private_namespace_whose_descriptors_were_closed_is_refused(peer):
    daemon = peer("""
        first = os.dup(0)
        space = PrivateNamespace.create("space", {"name": "b", "trustees": ["everyone"]})
    """)
    with raises(InvalidHandleError, 6, "after closing descriptors"):
        daemon(f"{CLOSE_ALL}; NamedMutex('space\\\\m')")

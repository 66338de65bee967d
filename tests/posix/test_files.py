"""Where objects live, and what happens when that place is hostile or broken."""

import fcntl
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from namedmutex import (
    AccessDeniedError,
    InvalidHandleError,
    MutexError,
    MutexNotFoundError,
    NamedMutex,
    WaitResult,
)

from ..support import in_thread, probe, raises, until
from .helpers import NOBODY, as_root, become, files_in, on_posix, path_of, table_of, unshared

pytestmark = on_posix


@pytest.fixture
def path(make):
    """Where the test's mutex would be."""
    handle = make()
    handle.close()
    return Path(path_of(handle))


@pytest.fixture
def plant(path):
    """Puts bytes at the path, and keeps them in use."""
    with open(path, "wb", buffering=0) as file:

        def plant(content):
            file.write(content)
            fcntl.flock(file, fcntl.LOCK_SH)

        yield plant


@pytest.fixture
def page(make):
    handle = make()
    page = bytearray(Path(path_of(handle)).read_bytes())
    handle.close()
    return page


def test_an_object_is_one_page_and_nothing_is_left_after_the_last_close(make, name, directory):
    handles = [make(), make(), make(f"Global\\../{name}")]
    assert [path.stat().st_size for path in files_in(directory)] == [4096, 4096]
    for handle in handles:
        handle.close()
    assert files_in(directory) == []


def test_a_name_does_not_depend_on_the_surroundings(m, peer, tmp_path):
    env = {
        key: os.environ[key] for key in os.environ if key.startswith(("NAMEDMUTEX", "LD_", "ASAN"))
    }
    env |= {"TMPDIR": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path), "HOME": "/", "LC_ALL": "C"}
    assert not peer(env=env, cwd=tmp_path, start_new_session=True)("m.created")


def test_a_location_is_a_separate_place(m, make, tmp_path, monkeypatch):
    elsewhere = make(location=tmp_path)
    assert elsewhere.created
    monkeypatch.chdir(tmp_path)
    relative = make(location=".")
    assert not relative.created
    monkeypatch.chdir("/")
    elsewhere.close()
    relative.close()
    assert files_in(tmp_path) == []


def test_a_missing_or_relative_directory_is_an_error(make, tmp_path, monkeypatch):
    with raises(MutexError, 3, "typo") as caught:
        make(location=tmp_path / "typo")
    assert isinstance(caught.value, FileNotFoundError)
    monkeypatch.setenv("NAMEDMUTEX_DIR", "locks")
    with pytest.raises(ValueError, match="absolute"):
        make()


@pytest.mark.parametrize("state", ["pass", "m.sync.acquire()"])
def test_a_normal_exit_is_silent_and_leaves_nothing(backend, directory, state):
    code = f"""if True:
        import atexit, threading
        atexit.register(lambda: print(m.sync.acquire(), m.release()))
        from namedmutex import NamedMutex
        m, other = NamedMutex("a"), NamedMutex("b", initial_owner=True)
        {state}
        waiter = threading.Thread(target=other.sync.acquire, args=(True, 0.02))
        waiter.start()
        waiter.join()
        threading.Thread(target=lambda: (m, threading.Event().wait()), daemon=True).start()
    """
    done = subprocess.run([sys.executable, "-X", "dev", "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "ACQUIRED None\n", "")
    assert files_in(directory) == []


def test_what_a_crash_leaves_is_reclaimed_on_the_next_use(make, peer, directory):
    peer().kill()
    assert len(files_in(directory)) == 1
    with raises(MutexNotFoundError, 2):
        make(how=NamedMutex.open)
    assert files_in(directory) == []


@pytest.mark.backends("portable")
def test_a_killed_waiters_socket_is_reclaimed(m, peer):
    waiter = peer()
    with m:
        waiter.begin_waiting()
        bell = until(lambda: [each.bell for each in table_of(m) if each.bell])[0]
        socket = Path(f"/tmp/namedmutex-bell-{bell:016x}")
        until(socket.exists)
        waiter.kill()
        until(lambda: not table_of(m)[0].present)
    m.close()
    assert not socket.exists()


@pytest.mark.parametrize("content", [b"", b"short", bytes(4096), b"\xff" * 9000])
def test_a_stale_file_of_any_content_is_replaced(make, path, content):
    path.write_bytes(content)
    assert probe(make()) is WaitResult.ACQUIRED


@pytest.mark.parametrize("content", [b"short", bytes(4096), b"NAMEDMTX\1\0\0\0" + bytes(99)])
def test_a_damaged_file_in_use_is_refused_and_left_alone(make, path, plant, content):
    plant(content)
    with raises(InvalidHandleError, 6, path.name):
        make()
    assert path.read_bytes() == content


def test_another_kind_of_object_is_refused(make, page, plant):
    page[12] = 2
    plant(page)
    for how in (NamedMutex, NamedMutex.open):
        with raises(InvalidHandleError, 6, "another kind"):
            make(how=how)


def test_an_unknown_layout_is_refused_with_both_versions(make, page, path, plant):
    page[8] = 9
    plant(page)
    with raises(MutexError, 1306, "version 9.*version 1"):
        make()
    assert path.read_bytes() == page


@pytest.mark.parametrize("kind", ["symlink", "dangling", "fifo", "directory"])
def test_anything_but_a_file_is_refused_and_nothing_is_written(make, path, tmp_path, kind):
    victim = tmp_path / "victim"
    victim.write_text("precious")
    {
        "symlink": lambda: path.symlink_to(victim),
        "dangling": lambda: path.symlink_to(tmp_path / "new"),
        "fifo": lambda: os.mkfifo(path),
        "directory": path.mkdir,
    }[kind]()
    with raises(InvalidHandleError, 6, "not a regular file"):
        make()
    assert files_in(tmp_path) == [victim]
    assert victim.read_text() == "precious"
    assert os.path.lexists(path)


def test_a_hard_link_to_another_file_is_not_written_through(make, path, directory):
    victim = directory / "victim"
    victim.write_text("precious")
    os.link(victim, path)
    assert make().created
    assert victim.read_text() == "precious"


def test_a_file_that_stays_locked_for_removal_is_an_error_and_no_hang(make, path, monkeypatch):
    monkeypatch.setattr("namedmutex._backends.posix.files.opening._PATIENCE", 0.05)
    with open(path, "wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with raises(MutexError, 170, "stopped"):
            make()


@as_root
def test_a_foreign_file_in_the_private_directory_is_refused(make, page, path, plant):
    plant(page)
    os.chown(path, NOBODY, NOBODY)
    with raises(AccessDeniedError, 5, "belongs to"):
        make()


@pytest.mark.parametrize("fault", ["writable", "symlink", pytest.param("foreign", marks=as_root)])
def test_an_unsafe_private_directory_is_refused(make, path, tmp_path, fault):
    private = path.parent
    if fault == "writable":
        private.chmod(0o777)
    elif fault == "foreign":
        os.chown(private, NOBODY, NOBODY)
    else:
        private.rmdir()
        private.symlink_to(tmp_path)
    with raises(AccessDeniedError, 5, private.name):
        make()
    assert list(private.iterdir()) == []


@pytest.mark.parametrize("umask", [0, 0o777])
def test_permissions_do_not_depend_on_the_umask(peer, umask):
    other = peer("handles = [NamedMutex(name), NamedMutex('Global\\\\' + name)]", umask=umask)
    local, wide = map(Path, other("[each._handle.backend_handle.lock.path for each in handles]"))
    assert stat.S_IMODE(local.parent.stat().st_mode) == 0o700
    assert wide.stat().st_mode & 0o777 == 0o600
    if sys.platform == "linux":
        assert wide.stat().st_mode & local.stat().st_mode & stat.S_ISVTX, "tmpfiles would age it"


@as_root
def test_local_names_are_per_user_and_global_ones_admit_the_creator_and_root(m, make, name, peer):
    first, second = peer(become(NOBODY)), peer(become(NOBODY - 1))
    assert first("m = NamedMutex(name); m.created")
    assert first("wide = NamedMutex('Global\\\\' + name); wide.created")
    assert not make(f"Global\\{name}", how=NamedMutex.create).created
    with raises(AccessDeniedError, 5, "nobody"):
        second("NamedMutex('Global\\\\' + name)")


@pytest.mark.parametrize("noticed_by", ["open", "close", "wait"])
def test_a_deleted_file_is_logged_once_with_the_remedy(m, make, caplog, noticed_by):
    os.unlink(path_of(m))
    if noticed_by == "open":
        make()
    elif noticed_by == "wait":
        with m:
            until(lambda: in_thread(m.sync.acquire, True, 1.2) or caplog.records)
    assert len(caplog.records) == (noticed_by != "close")
    m.close()
    (record,) = caplog.records
    assert record.levelname == "ERROR"
    assert "RemoveIPC" in record.getMessage()


@pytest.mark.parametrize("way", ["with m: pass", "probe(m)", "asyncio.run(enter())", "exit"])
def test_a_deleted_file_is_logged_by_a_process_that_only_goes_on(m, peer, tmp_path, way):
    log = tmp_path / "log"
    with log.open("w") as errors:
        user = peer(stderr=errors)
    user("import asyncio, time\nasync def enter():\n    async with m: pass")
    user("with m: pass")
    os.unlink(path_of(m))
    if way != "exit":
        user(f"time.sleep(1)\n{way}")  # the promise is about time
        assert "RemoveIPC" in log.read_text()
    assert user.finish() == 0
    assert log.read_text().count("RemoveIPC") == 1


def test_closing_a_deleted_object_leaves_its_successor_alone(m, make):
    os.unlink(path_of(m))
    make()
    m.close()
    assert not make().created


def test_running_out_of_descriptors_is_a_clear_error_and_holders_can_release(m, peer, directory):
    other = peer()
    other("""
        import resource
        m.sync.acquire()
        resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))
    """)
    with raises(MutexError, 4, "ulimit"):
        other("handles = []\nwhile True: handles.append(NamedMutex(f'{name}.{len(handles)}'))")
    assert len(files_in(directory)) == 1 + other("len(handles)")
    other("try:\n    while True: os.dup(0)\nexcept OSError: m.release()")
    with m:
        assert other("m.sync.acquire(timeout=0.05)") is WaitResult.TIMEOUT


@pytest.fixture
def with_own_mounts(peer, monkeypatch):
    def start(command):
        monkeypatch.delenv("NAMEDMUTEX_DIR")
        return peer(f"assert os.system({command!r}) == 0", prefix=unshared("--mount"))

    return start


def test_a_full_file_system_is_a_clear_error_and_holders_can_release(with_own_mounts):
    other = with_own_mounts("mount -t tmpfs -o size=8k tmpfs /dev/shm")
    other("m, n = NamedMutex('m', initial_owner=True), NamedMutex('n')")
    with raises(MutexError, 112, "/dev/shm.*No space"):
        other("NamedMutex('one too many')")
    other("m.release(); m.close(); n.close()")
    assert other("os.listdir('/dev/shm/namedmutex-user-0')") == []


def test_a_read_only_file_system_is_a_clear_error(with_own_mounts):
    other = with_own_mounts("mount -t tmpfs -o ro tmpfs /dev/shm")
    for name in ("a", "Global\\a"):
        with raises(MutexError, 19, "/dev/shm.*Read-only"):
            other(f"NamedMutex({name!r})")


def test_without_dev_shm_the_directory_is_tmp(with_own_mounts):
    other = with_own_mounts("mount -t tmpfs tmpfs /dev")
    other("os.environ['TMPDIR'] = '/var/tmp'; m = NamedMutex('Global\\\\' + name)")
    assert other("os.path.dirname(m._handle.backend_handle.lock.path)") == "/tmp"
    assert other.finish() == 0


@pytest.mark.backends("portable")
def test_a_killed_waiters_socket_goes_with_the_object_also_at_exit(m, peer):
    last, waiter = peer(), peer()
    last("m.sync.acquire()")
    waiter.begin_waiting()
    bell = until(lambda: [each.bell for each in table_of(m) if each.bell])[0]
    socket = Path(f"/tmp/namedmutex-bell-{bell:016x}")
    until(socket.exists)
    m.close()
    waiter.kill()
    assert last.finish() == 0
    assert not socket.exists()


@as_root
@pytest.mark.backends("linux")
def test_a_draft_gets_its_name_also_where_the_kernel_refuses_the_short_way(peer, directory):
    # Older kernels refuse it to every plain user, and newer ones after a change of user.
    directory.chmod(0o777)
    creator = peer(f"""
        from namedmutex._backends.posix.files import lifetime as files
        path = {str(directory / "draft")!r}
        file, has_name = files.draft(path)
        os.fchmod(file.fd, 0o666)
    """)
    creator(become(NOBODY))
    assert creator("files.publish(file, path, has_name); has_name") is False
    assert creator("files.is_linked(file.fd, path)")

"""What looking and cleaning do to the files."""

import fcntl
import os
import shutil
import signal
import socket
import tempfile
import threading
from pathlib import Path

import pytest

from namedmutex import MutexError, NamedMutex, WaitResult
from namedmutex._backends.posix.files.surveying import clean, remove_dead_bells, survey
from namedmutex._backends.posix.page import layout

from ..posix.helpers import (
    NOBODY,
    as_root,
    become,
    files_in,
    on_posix,
    path_of,
    stop,
    table_of,
    unshared,
)
from ..support import Background, probe, raises, until

pytestmark = [on_posix, pytest.mark.usefixtures("backend")]
IMPORT = "from namedmutex._backends.posix.files.surveying import clean, survey; import socket"


def crash(peer, name="name"):
    """Leave a file behind, and return its path."""
    victim = peer(f"m = NamedMutex({name}); m.sync.acquire()")
    path = victim("m._handle.backend_handle.lock.path")
    victim.kill()
    assert os.path.exists(path)
    return path


def bell_of(m):
    (waiter,) = until(lambda: [waiter for waiter in table_of(m) if waiter.bell])
    path = f"/tmp/namedmutex-bell-{waiter.bell:016x}"
    until(lambda: os.path.exists(path))
    return path


def test_the_owner_is_described(m, owner):
    (seen,) = survey(None)
    assert seen.owner.pid == owner.pid
    assert seen.owner.thread_id == owner("import threading; threading.get_native_id()")
    assert seen.owner.user == m.owner().user is not None
    assert 0 < seen.owner.held_for <= m.owner().held_for
    assert seen.descriptor.owner == f"user:{os.geteuid()}"


def test_stopped_waiters_count_and_killed_ones_do_not(m, owner, peer):
    stopped, killed = peer(), peer()
    stopped.begin_waiting()
    killed.begin_waiting()
    until(lambda: survey(None)[0].waiters == 2)
    stop(stopped.pid)
    killed.kill()
    until(lambda: not any(waiter.present for waiter in table_of(m)))
    assert survey(None)[0].waiters == 1


def test_looking_writes_nothing_to_the_page(m, owner):
    owner.kill()
    before = Path(path_of(m)).read_bytes()
    assert survey(None)[0].state == "abandoned"
    assert clean(None) == []
    assert Path(path_of(m)).read_bytes() == before


def test_a_dead_object_is_not_listed_and_not_revived(peer, make, directory):
    crash(peer)
    assert survey(None) == []
    assert files_in(directory) == []
    assert make().created


@pytest.mark.parametrize("looking", [survey, clean])
def test_looking_all_the_time_leaves_no_file_and_splits_no_mutex(peer, directory, looking):
    worker, done = peer("pass"), threading.Event()

    def look():
        while not done.is_set():
            looking(None)

    looker = Background(look)
    try:
        worker(
            """
            for _ in range(400):
                m = NamedMutex(name)
                assert m.created
                with m as got:
                    assert not got.abandoned
                    NamedMutex.open(name).close()
                m.close()
            """
        )
    finally:
        done.set()
        looker.result()
    assert files_in(directory) == []


def test_clean_removes_dead_objects_only(m, owner, peer, directory):
    dead = {crash(peer, "'dead'"), crash(peer, r"'Global\\dead'")}
    assert set(clean(None)) == dead
    assert files_in(directory) == [Path(path_of(m))]
    assert probe(m) is WaitResult.TIMEOUT
    assert clean(None) == []


def test_what_is_not_ours_is_left_alone(directory, tmp_path):
    target = tmp_path / f"namedmutex-{'0' * 40}"
    target.write_text("precious")
    (directory / f"namedmutex-{'1' * 40}").symlink_to(target)
    os.mkfifo(directory / f"namedmutex-{'2' * 40}")
    (directory / f"namedmutex-{'3' * 40}").mkdir()
    (directory / "namedmutex-user-12345").symlink_to(tmp_path)
    (directory / "namedmutex-notes").write_text("precious")
    before = sorted(directory.iterdir())
    assert survey(None) == clean(None) == []
    assert sorted(directory.iterdir()) == before
    assert target.read_text() == "precious"


@pytest.mark.parametrize("offset", [0, 8, layout.NAME + 14])
def test_a_live_page_that_cannot_be_read_is_skipped_and_kept(m, make, offset):
    make("sound")
    with open(path_of(m), "r+b") as file:
        file.seek(offset)
        file.write(b"\x07")
    assert [seen.name for seen in survey(None)] == ["Local\\sound"]
    assert clean(None) == []
    assert os.path.exists(path_of(m))


@pytest.mark.backends("linux")
def test_a_file_that_cannot_be_opened_hides_no_other(m, directory):
    odd = directory / f"namedmutex-{'0' * 40}"
    odd.touch()
    with open(odd) as file:
        previous = signal.signal(signal.SIGIO, signal.SIG_IGN)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        assert len(survey(None)) == 1
        assert clean(None) == []
    signal.signal(signal.SIGIO, previous)


def test_a_damaged_descriptor_does_not_hide_the_owner(m, owner):
    with open(path_of(m), "r+b") as file:
        file.seek(layout.DESCRIPTORS)
        file.write(b"junk")
    (seen,) = survey(None)
    assert (seen.owner.pid, seen.descriptor) == (owner.pid, None)


@pytest.mark.parametrize("looking", [survey, clean])
def test_a_missing_location_is_an_error_and_an_empty_one_stays_empty(looking, directory):
    with raises(MutexError, 3, "nowhere") as caught:
        looking(str(directory / "nowhere"))
    assert isinstance(caught.value, FileNotFoundError)
    assert looking(None) == []
    assert list(directory.iterdir()) == []


def test_each_location_has_its_own_list(m, tmp_path):
    there = NamedMutex("there", location=tmp_path)
    assert [seen.name for seen in survey(str(tmp_path))] == ["Local\\there"]
    there.close()


@as_root
def test_other_users_see_and_clean_only_what_is_theirs(make, peer):
    make("Global\\roots")
    dead = crash(peer, r"'Global\\dead'")
    other = peer(f"{IMPORT}\n{become(NOBODY)}\nm = NamedMutex('theirs')")
    assert other("[seen.name for seen in survey(None)]") == ["Local\\theirs"]
    assert other("clean(None)") == []
    theirs = other("m._handle.backend_handle.lock.path")
    other.kill()
    assert set(clean(None)) == {dead, theirs}


@pytest.mark.backends("portable")
def test_clean_removes_a_killed_waiters_socket_and_not_a_living_ones(m, owner, peer):
    waiter = peer()
    waiter.begin_waiting()
    bell = bell_of(m)
    assert clean(None) == []
    assert os.path.exists(bell)
    waiter.kill()
    assert clean(None) == [bell]
    assert not os.path.exists(bell)


def test_only_cleaning_the_default_place_searches_all_sockets(peer):
    alone = peer(f"{IMPORT}, subprocess", prefix=unshared("--mount"))
    bell = "/tmp/namedmutex-bell-" + "1" * 16
    alone(
        f"""
        for place in ("/tmp", "/dev/shm"):
            subprocess.run(["mount", "-t", "tmpfs", "empty", place], check=True)
            assert os.listdir(place) == []
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as gone:
            gone.bind({bell!r})
        os.environ["NAMEDMUTEX_DIR"] = "/dev/shm"
        """
    )
    assert alone("clean(None) + clean('/dev/shm')") == []
    assert alone("del os.environ['NAMEDMUTEX_DIR']; clean(None)") == [bell]


def test_clean_removes_a_private_namespace_only_once_it_is_dead(peer, directory):
    creator = peer("boundary = namedmutex.Boundary('b', ['everyone'])")
    creator("space = PrivateNamespace.create('alias', boundary)")
    creator(r"m = NamedMutex('alias\\x')")
    assert survey(None) == clean(None) == []
    creator.kill()
    (left,) = directory.iterdir()
    assert clean(None) == [str(left)]
    assert list(directory.iterdir()) == []


def test_dead_sockets_that_no_table_names_are_found():
    place = Path(tempfile.mkdtemp(dir="/tmp"))  # a socket's path must be short
    dead, live, plain = (place / f"namedmutex-bell-{digit * 16}" for digit in "135")
    foreign = place / "other"
    plain.touch()
    for path in (dead, foreign):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as gone:
            gone.bind(str(path))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listening:
        listening.bind(str(live))
        assert remove_dead_bells(str(place)) == [str(dead)]
    assert set(place.iterdir()) == {live, plain, foreign}
    shutil.rmtree(place)

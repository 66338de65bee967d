"""In a sticky directory, a granted user who closes last can't remove the creator's file."""

import os
import sys
from pathlib import Path

import pytest

from namedmutex import AccessDeniedError, MutexNotFoundError, WaitResult

from ...posix.helpers import as_root, files_in, on_one_path, on_posix, with_acls
from ...support import raises
from .helpers import CRON, INTERNS, JOBS, PATH, SERVICE, STRANGER

pytestmark = [on_posix, as_root, with_acls]

BOTH = f"allow('user:{SERVICE}'), allow('user:{CRON}')"


def start(entries=BOTH, options=""):
    return f"m = NamedMutex(wide, security=dacl({entries}), {options}); m.created"


def leave_behind(creator, entries=BOTH):
    creator(start(entries, "initial_owner=True"))
    path = Path(creator(PATH))
    creator.kill()
    return path


def test_the_file_holds_a_new_mutex_and_its_owner_removes_it_later(user, directory):
    path = leave_behind(user(SERVICE))
    before, cron = path.read_bytes(), user(CRON)
    with raises(MutexNotFoundError, 2):
        cron("NamedMutex.open(wide)")
    assert cron(start())
    assert cron("probe(m), m.get_security().owner") == (WaitResult.ACQUIRED, f"user:{CRON}")
    after = path.read_bytes()
    assert path.stat().st_uid == SERVICE and after[16:32] != before[16:32]
    assert after[96] == 2 * before[96], "each took one lease, or none"
    cron("m.close()")
    assert cron(start(options="initial_owner=True")) and cron("m.owned()")
    cron.kill()
    user(SERVICE, models=False)("NamedMutex(wide).close()")
    assert files_in(directory) == []


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (BOTH, f"allow('user:{CRON}')", "its owner could open it"),
        ("allow('everyone')", BOTH, "admits everyone"),
        (f"{BOTH}, allow('user:{STRANGER}')", BOTH, f"admits user {STRANGER}"),
        (f"{BOTH}, allow('group:{INTERNS}')", BOTH, f"admits group {INTERNS}"),
        ("allow('everyone')", f"deny('user:{STRANGER}'), allow('everyone')", f"user {STRANGER}"),
    ],
    ids=["owner", "everyone", "user", "group", "denied"],
)
@on_one_path
def test_a_file_that_is_more_open_is_refused(user, old, new, cause):
    path = leave_behind(user(SERVICE), old)
    before = path.read_bytes()
    with raises(AccessDeniedError, 5, f"{path.name} is left over from user {SERVICE}.*{cause}"):
        user(CRON)(start(new))
    marked = bytearray(before)
    marked[12:16], marked[120:128] = bytes(4), (1).to_bytes(8, sys.byteorder)
    assert path.read_bytes() == marked, "it is only marked as dead and condemned"


def test_a_creator_that_loses_the_lock_to_an_onlooker_does_not_join_the_dead_mutex(user):
    leave_behind(user(SERVICE))
    onlooker, cron = user(CRON, models=False), user(CRON)
    pause = """
        def pause(frame, event, function):
            if event == {!r} and function.__name__ == {!r}:
                sys.setprofile(None); answer("paused"); sys.stdin.buffer.readline()
        sys.setprofile(pause)
        {}
    """
    assert onlooker(pause.format("c_call", "unlink", "NamedMutex.open(wide)")) == "paused"
    assert cron(pause.format("c_exception", "flock", start())) == "paused"
    with raises(MutexNotFoundError, 2):
        onlooker("go on")
    assert cron("go on") is True


@on_one_path
def test_a_group_that_the_directory_handed_out_proves_nothing(user, directory):
    os.chown(directory, 0, JOBS)
    directory.chmod(0o3777)
    leave_behind(user(STRANGER), f"allow('group:{JOBS}')")
    with raises(AccessDeniedError, 5, "its owner could open it"):
        user(CRON, JOBS)(start(f"allow('group:{JOBS}')"))


@on_one_path
def test_a_second_name_of_another_file_is_not_written_through(user, directory):
    path = leave_behind(user(SERVICE))
    os.link(path, directory / "precious")
    before = path.read_bytes()
    with raises(AccessDeniedError, 5, "second name"):
        user(CRON)(start())
    assert path.read_bytes() == before


def test_an_empty_file_is_reused_and_one_that_is_too_narrow_is_logged(user):
    leave_behind(user(SERVICE)).write_bytes(b"")
    cron = user(CRON)
    cron("logged = []; logging.getLogger('namedmutex').addFilter(logged.append)")
    assert cron(start(f"{BOTH}, allow('user:{STRANGER}')"))
    assert f"keeps out user {STRANGER}" in cron("logged[0].getMessage()")


def test_exactly_one_of_racing_creators_reuses_it(user):
    leave_behind(user(SERVICE))
    racers = [user(CRON) for _ in range(3)]
    for _ in range(20):
        for racer in racers:
            racer.begin(start(options="initial_owner=True") + ", m.owned()")
        assert sorted(racer.result() for racer in racers) == [(False, False)] * 2 + [(True, True)]
        for racer in racers:
            racer("m.close()")


def test_an_owner_of_the_former_mutex_cannot_release_the_new_one(user):
    service, cron, last = user(SERVICE), user(CRON), user(CRON)
    service(start())
    last(start())
    cron(f"""
        import threading
        def own():
            {start()}
            m.sync.acquire(); m.close(); ready.set(); leave.wait()
        ready, leave = threading.Event(), threading.Event()
        (former := threading.Thread(target=own)).start(); ready.wait()
    """)
    service("m.close()")
    last("m.close()")
    assert cron(start(options="initial_owner=True"))
    cron("leave.set(); former.join()")
    assert not last(start())
    assert last("probe(m)") is WaitResult.TIMEOUT

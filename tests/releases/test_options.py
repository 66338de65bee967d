"""The first release knows neither `remember` nor `abandon_on_error`, and must still exclude."""

import pytest

from namedmutex import WaitResult

from .test_formats import send

ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT
BOTH = "m = NamedMutex(name, location=location, remember=True, abandon_on_error=True)"


def test_each_excludes_the_other_and_is_told_of_its_failures(old_peer, new_peer):
    new, old = new_peer(BOTH), old_peer()
    for owner, other in ((new, old), (old, new)):
        assert owner("m.sync.acquire()") is ACQUIRED
        assert other("probe(m), m.owner().pid") == (TIMEOUT, owner.pid)
        owner("m.release()")
    with pytest.raises(ZeroDivisionError):
        new("with m: 1 / 0")
    assert old("probe(m), m.sync.acquire()") == (ABANDONED, ACQUIRED)
    old.kill()
    assert new("probe(m), probe(m)") == (ABANDONED, ACQUIRED)


def test_the_first_release_can_use_a_name_that_is_remembered(old_peer, new_peer):
    victim = new_peer(f"{BOTH}; m.sync.acquire()")
    victim.kill()
    old = old_peer()
    assert old("m.sync.acquire()")
    new = new_peer(BOTH)
    assert new("m.created, probe(m)") == (False, TIMEOUT)
    old("m.release()")
    assert new("probe(m)")


def test_the_first_release_joins_a_mutex_that_was_remembered(old_peer, new_peer):
    new_peer(f"{BOTH}; m.sync.acquire()").kill()
    new = new_peer(BOTH)
    assert new("m.sync.acquire()") is ABANDONED
    assert old_peer()("m.created, probe(m)") == (False, TIMEOUT)


def test_a_pickle_with_the_options_loads_there_without_them(old_peer, new_peer):
    new, old = new_peer(f"{BOTH}; m.sync.acquire()"), old_peer("pass")
    send(new, "m", old)
    assert old("loaded.name == name and probe(loaded)") is TIMEOUT


def test_a_pickle_without_the_options_does_not_mention_them(new_peer):
    data = new_peer()("import pickle; pickle.dumps(m)")
    assert b"remember" not in data and b"abandon_on_error" not in data


def test_an_owner_that_has_closed_its_handle_keeps_the_first_release_out(old_peer, new_peer):
    new = new_peer(f"{BOTH}; m.sync.acquire(); m.close()")
    old = old_peer("list_mutexes(location); m = NamedMutex(name, location=location)")
    assert old("probe(m)") is TIMEOUT
    new(f"{BOTH}; m.release()")
    assert old("probe(m)") is ACQUIRED

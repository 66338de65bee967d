"""`remember=True`: an abandonment outlives the last handle."""

import gc
import os
import pickle
from functools import partial
from pathlib import Path

import pytest

from namedmutex import MutexNotFoundError, NamedMutex, WaitResult, inherit, list_mutexes
from namedmutex._objects.opening import backend_for

from ..support import in_thread, probe, until

ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT
REMEMBERING = "m = NamedMutex(name, location=location, remember=True)"
WAYS = ["NamedMutex", "NamedMutex.create", "NamedMutex.create_ex", "NamedMutex.open"]


@pytest.fixture
def crash(peer):
    """Has a process get `m` by some code and acquire it, and kills that process."""

    def crash(code=REMEMBERING, **options):
        victim = peer(code, **options)
        got = victim("m.sync.acquire()")
        victim.kill()
        return got

    return crash


@pytest.fixture
def state(backend, name):
    """The state that `list_mutexes` shows, or `None`."""
    return lambda: {i.name: i.state for i in list_mutexes(backend.location)}.get(name)


@pytest.fixture
def stored(backend, name, request):
    """What is kept for the mutex, as seen without the library, which tidies as it looks."""
    if backend.id == "postgres":
        query = "SELECT id FROM namedmutex.mutexes WHERE name = %s"
        return partial(request.getfixturevalue("cluster").sql, query, (f"Local\\{name}".encode(),))
    return lambda: [p for p in Path(os.environ["NAMEDMUTEX_DIR"]).rglob("*") if p.is_file()]


@pytest.fixture
def clean(backend):
    return partial(backend_for(backend.location)[0].clean, backend.location)


@pytest.fixture
def close(state):
    """Closes a handle, and waits for a server to know: a listing comes after it."""
    return lambda mutex: (mutex.close(), state())


@pytest.mark.parametrize("way", WAYS)
def test_the_death_of_the_only_user_is_told_once(make, peer, close, stored, way):
    first = make()  # without the option, and only so that `open` finds the mutex
    victim = peer(f"m = {way}(name, location=location, remember=True)")
    close(first)
    victim("m.sync.acquire()")
    victim.kill()
    assert stored()

    heir = make(how=eval(way), remember=True)
    assert not heir.created
    assert (heir.locked(), heir.owner()) == (False, None)
    assert [probe(heir), probe(heir)] == [ABANDONED, ACQUIRED]
    close(heir)
    assert not stored()
    assert make(remember=True).created


def test_without_the_option_nobody_is_told(make, crash):
    crash("m = NamedMutex(name, location=location)")
    m = make(remember=True)
    assert (m.created, probe(m)) == (True, ACQUIRED)


def test_all_users_are_killed_together(make, peer, run):
    owner, waiter = peer(REMEMBERING), peer(REMEMBERING)
    owner("m.sync.acquire()")
    waiter.begin_waiting()
    waiter.kill()
    owner.kill()

    async def main():
        async with make(remember=True) as got:
            return got

    assert run(main) is ABANDONED


def test_one_of_several_that_open_at_once_is_told(crash, peer, stored):
    heirs = [peer("pass") for _ in range(3)]
    crash()
    for heir in heirs:
        heir.begin(f"{REMEMBERING}\nwith m as got: pass\nm.close()\ngot")
    assert sorted(heir.result() for heir in heirs) == [ACQUIRED, ACQUIRED, ABANDONED]
    until(lambda: not stored())


def test_an_owner_that_exits_or_a_thread_that_ends_is_remembered(make, peer, close):
    owner = peer(f"{REMEMBERING}; m.sync.acquire()")
    assert owner.finish() == 0
    m = make(remember=True)
    assert in_thread(m.sync.acquire) is ABANDONED
    until(lambda: not m.locked())
    close(m)
    assert probe(make(remember=True)) is ABANDONED


def test_a_clean_release_leaves_nothing(make, peer, close, stored):
    m = make(remember=True)
    assert (m.created, probe(m)) == (True, ACQUIRED)
    close(m)
    assert not stored()

    assert peer(f"{REMEMBERING}; probe(m)").finish() == 0
    assert not stored()


def test_a_handle_that_is_dropped_leaves_nothing(backend, name, stored):
    with NamedMutex(name, location=backend.location, remember=True):
        assert stored()
    gc.collect()
    until(lambda: not stored())


def test_a_death_outside_is_no_news(make, peer, state):
    peer(f"{REMEMBERING}; probe(m)").kill()
    assert state() is None
    with pytest.raises(MutexNotFoundError):
        make(how=NamedMutex.open, remember=True)
    m = make(remember=True)
    assert (m.created, probe(m)) == (True, ACQUIRED)


def test_looking_cleaning_and_other_handles_erase_nothing(make, crash, state, clean, close, stored):
    crash()
    assert state() == "abandoned"
    clean()
    for how in (NamedMutex, NamedMutex.open):
        plain = make(how=how)
        assert state() == "abandoned"
        close(plain)
    assert crash("m = NamedMutex(name, location=location)") is ABANDONED, "a repair that dies"

    plain = make()
    assert [probe(plain), probe(plain)] == [ABANDONED, ACQUIRED]
    close(plain)
    assert not stored()


def test_a_handle_that_was_open_all_along_uses_the_news_up(make, crash, close):
    plain = make()
    crash()
    assert probe(plain) is ABANDONED
    close(plain)
    assert probe(make(remember=True)) is ACQUIRED


def test_forget_removes_the_news_and_nothing_live(make, crash, clean, state, close, stored):
    crash()
    m = make(remember=True)
    clean(forget=True)
    assert state() == "abandoned"
    close(m)
    assert clean(forget=True)
    assert not stored()
    assert probe(make(remember=True)) is ACQUIRED


def test_an_initial_owner_does_not_swallow_the_news(make, peer):
    victim = peer("m = NamedMutex(name, location=location, remember=True, initial_owner=True)")
    victim.kill()
    m = make(remember=True, initial_owner=True)
    assert (m.created, m.owned(), probe(m)) == (False, False, ABANDONED)


def test_a_failed_repair_stays_remembered(make, crash, close):
    crash()
    m = make(remember=True, on_abandoned=lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        m.sync.acquire()
    close(m)
    assert probe(make()) is ABANDONED


def test_an_owner_that_closes_its_handle_keeps_the_mutex(make, peer, clean, close, stored):
    other = peer("pass")
    m = make(remember=True)
    with m:
        close(m)
        clean(forget=True)
        other("from namedmutex._objects.opening import backend_for")
        other("backend_for(location)[0].clean(location, True)")
        assert other(f"{REMEMBERING}; got = probe(m); m.close(); got") is TIMEOUT
        other("list_mutexes(location)")
    until(lambda: not stored())
    assert other(f"{REMEMBERING}; probe(m)") is ACQUIRED


def test_an_owner_without_a_handle_can_die(make, peer):
    peer(f"{REMEMBERING}; m.sync.acquire(); m.close()").kill()
    assert probe(make()) is ABANDONED


def test_a_duplicate_and_a_pickle_remember(make, crash, close):
    crash(f"{REMEMBERING}; first, m = m, m.duplicate(); first.close()")
    m = make(remember=True)
    assert probe(m) is ABANDONED
    data = pickle.dumps(m.duplicate())
    gc.collect()
    close(m)
    assert crash(f"import pickle; m = pickle.loads({data!r})") is ACQUIRED
    assert probe(make()) is ABANDONED


@pytest.mark.needs("inheritance")
def test_an_inherited_handle_remembers(make, peer):
    m = make(remember=True)
    m.inheritable = True
    child = peer("m = NamedMutex.inherited('m')", **inherit({"m": m}))
    m.close()
    child("m.sync.acquire()")
    child.kill()
    assert probe(make()) is ABANDONED


@pytest.mark.needs("unnamed")
def test_an_unnamed_mutex_has_nothing_to_keep(make, stored):
    m = make(None, remember=True)
    in_thread(m.sync.acquire)
    assert not stored()
    assert probe(m) is ABANDONED


@pytest.mark.parametrize("option", ["remember", "abandon_on_error"])
def test_an_option_must_be_a_bool(make, option):
    with pytest.raises(TypeError, match=option):
        make(**{option: "no"})

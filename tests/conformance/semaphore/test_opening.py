"""The limit, bad input, stored names, and other processes and users."""

import multiprocessing
import os
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

from namedmutex import (
    AccessDeniedError,
    InvalidNameError,
    MutexError,
    NamedSemaphore,
    NotOwnerError,
    PrivateNamespace,
)
from namedmutex._locks.limits import summarize
from namedmutex._objects.listing import object_infos
from namedmutex._objects.parts import parse_part, part_name
from namedmutex._values import names

from ...support import PATIENCE, raises, until
from . import helpers
from .helpers import OPEN, begin_waiting, free_slots, try_once, visit

on_posix = pytest.mark.backends("linux", "portable")


def parts_of(name, backend):
    found = ((parse_part(f"Local\\{s.name}"), s) for s in object_infos(backend.location))
    return {part.part: seen for part, seen in found if part and part.name == f"Local\\{name}"}


@pytest.mark.parametrize("other", [1, 64])
def test_another_limit_is_refused_until_the_last_user_is_gone(semaphore, peer, name, other):
    user = peer(OPEN.format(2))
    with raises(MutexError, 87, f"'{name}' is in use with the limit 2.* the limit {other}\\."):
        semaphore(other)
    assert len(user("s.owners()")) == 2
    user.kill()
    assert len(free_slots(semaphore(other))) == other


def test_the_limit_stands_while_a_block_of_a_closed_semaphore_is_open(semaphore):
    s = semaphore(2)
    with s.hold():
        s.close()
        with raises(MutexError, 87):
            semaphore(1)
    assert semaphore(1).limit == 1


def test_of_two_limits_that_race_exactly_one_wins(peer):
    rivals = {limit: peer("pass") for limit in (2, 3)}
    for round in range(4):
        for limit, rival in rivals.items():
            rival.begin(f"""
                try: s = NamedSemaphore(name + "{round}", {limit}, location=location)
                except MutexError: s = None
                s is not None
            """)
        assert sorted(rival.result() for rival in rivals.values()) == [False, True]


@pytest.mark.parametrize(
    ("bad", "kind", "cause"),
    [
        ({"limit": 0}, ValueError, "1 to 64, not 0"),
        ({"limit": 65}, ValueError, "1 to 64, not 65"),
        ({"limit": 2.0}, TypeError, "limit must be an int"),
        ({"limit": "2"}, TypeError, "limit must be an int"),
        ({"limit": True}, TypeError, "limit must be an int"),
        ({"name": None}, TypeError, "needs a name"),
        ({"name": "a\\b"}, InvalidNameError, "backslash"),
        ({"on_abandoned": 1}, TypeError, "on_abandoned"),
        ({"remember": "no"}, TypeError, "remember"),
        ({"security": {"inherit_handle": True}}, ValueError, "can't be inherited"),
    ],
)
def test_bad_arguments_leave_nothing_open(semaphore, backend, name, bad, kind, cause):
    with pytest.raises(kind, match=cause):
        semaphore(**{"limit": 2, **bad})
    assert parts_of(name, backend) == {}


def test_a_bad_hold_takes_nothing(semaphore):
    s = semaphore(1)
    for bad, kind, cause in [
        (-1, ValueError, "0 or more"),
        ("5", TypeError, "number of seconds"),
        (print, TypeError, "parentheses"),
    ]:
        with pytest.raises(kind, match=cause):
            s.hold(bad)
    with pytest.raises(TypeError, match="generator"):
        s.hold()(lambda: (yield))
    with pytest.raises(NotOwnerError):
        s.hold().__exit__(None, None, None)
    assert free_slots(s) == [(0, False)]


@on_posix
def test_running_out_of_file_descriptors_leaves_nothing_open(peer, backend, name):
    short = peer("import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (30, 30))")
    with pytest.raises(MutexError, match="open files"):
        short(OPEN.format(64))
    assert parts_of(name, backend) == {}


def test_the_names_of_the_parts_never_change(semaphore, make, name):
    s = semaphore(2)
    stored = {
        part: make(f"Local\\namedmutex.semaphore/{name}/{part}")
        for part in ("door", "0", "1", "claim-2", "limit-2")
    }
    assert not any(mutex.created for mutex in stored.values())
    with stored["0"]:
        assert try_once(s) == (1, False)
    digest = "4f95082074829805ecdd98efcaf44b31"
    long = part_name("semaphore", names.parse("Global\\" + "x" * 250), "door")
    assert long == f"Global\\namedmutex.semaphore/{'x' * 182}#{digest}/door"


def test_names_of_the_greatest_length_stay_apart(semaphore, name):
    with semaphore(1, name.ljust(259, "x") + "a").hold():
        assert try_once(semaphore(1, name.ljust(259, "x") + "b"))


def test_a_listing_shows_the_limit_and_the_holders(semaphore, holder, peer, backend, name):
    s, holders, waiter = semaphore(2), [holder(2), holder(2)], peer("pass")
    begin_waiting(waiter, s)
    seen = summarize(parts_of(name, backend))
    assert (seen.limit, seen.abandoned, seen.waiters) == (2, [], 1)
    assert {n: owner.pid for n, owner in seen.holders.items()} == {
        n: each.pid for n, each in enumerate(holders)
    }
    for each in (waiter, *holders):
        each.kill()
    s.close()
    assert summarize(parts_of(name, backend)) == (None, {}, [0, 1], 0)


def test_a_clean_close_leaves_nothing(semaphore, backend, name):
    s = semaphore(2)
    assert visit(s) and parts_of(name, backend)
    s.close()
    assert parts_of(name, backend) == {}


def test_a_pickle_keeps_the_options(semaphore, monkeypatch):
    monkeypatch.setattr(helpers, "repaired", [])
    s = semaphore(2, on_abandoned=helpers.note_repair, abandon_on_error=True)
    hold = pickle.loads(pickle.dumps(s.hold(PATIENCE)))
    with s.hold():
        with pytest.raises(ZeroDivisionError), hold:
            raise ZeroDivisionError
        with hold as slot:
            assert (slot, helpers.repaired) == ((1, True), [1])


def test_a_stored_pickle_opens(backend, name):
    state = {"version": 1, "name": name, "access": 0x2000000, "location": backend.location}
    state |= {"user": None, "descriptor": None, "bounds": None, "owned_by": "caller", "limit": 3}
    state |= {"on_abandoned": None, "remember": True, "abandon_on_error": False}
    stored = b"\x80\x02cnamedmutex\nNamedSemaphore\n)\x81" + pickle.dumps(state, 2)[2:-1] + b"b."
    s = pickle.loads(stored)
    assert (s.name, len(free_slots(s))) == (name, 3)
    assert b"cnamedmutex\nNamedSemaphore\n" in pickle.dumps(s, 2)
    s.close()


def test_a_pools_task_can_carry_it(semaphore):
    s = semaphore(2)
    with s.hold(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(visit, s).result(PATIENCE) == (1, False)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
def test_a_forked_child_holds_none_of_its_parents_slots(semaphore, peer):
    s = semaphore(2)
    parent = peer(OPEN.format(2))
    status = parent("""
        with s.hold():
            if (child := os.fork()) == 0:
                with s.hold(30) as slot:
                    os._exit(10 + slot.index)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        status
    """)
    until(lambda: not any(s.owners()))
    assert (status, free_slots(s)) == (11, [(0, False), (1, True)])


@pytest.mark.needs("namespaces")
def test_it_can_live_in_a_private_namespace(backend, peer, name):
    with PrivateNamespace.create("pool", {"name": name, "trustees": ["everyone"]}):
        s = NamedSemaphore("pool\\devices", 2)
        with s.hold():
            code = f"import pickle; pickle.loads({pickle.dumps(s)!r}).hold().__enter__()"
            assert peer("pass")(code) == (1, False)
        s.close()


@on_posix
def test_the_security_descriptor_decides_which_users_share_it(semaphore, peer, name):
    from ...posix.helpers import become
    from ...security.helpers import allow, dacl

    if os.geteuid():
        pytest.skip("only root can start processes of other users")
    guest = peer(become(61001))
    semaphore(2, f"Global\\{name}.private")
    with pytest.raises(AccessDeniedError):
        guest("NamedSemaphore(f'Global\\\\{name}.private', 2)")
    s = semaphore(2, f"Global\\{name}", security=dacl(allow("everyone")))
    with s.hold():
        assert guest("NamedSemaphore(f'Global\\\\{name}', 2).hold().__enter__()") == (1, False)

"""What remembering has to do with files: their format, other users, namespaces and reboots."""

import fcntl
import os
import sys
from pathlib import Path

import pytest

from namedmutex import AccessDeniedError, Boundary, PrivateNamespace, WaitResult, list_mutexes
from namedmutex._backends.posix import clean
from namedmutex._backends.posix.page import layout

from ..support import probe, until
from .helpers import NOBODY, as_root, become, files_in, on_posix, path_of, table_of

pytestmark = on_posix

ACQUIRED, ABANDONED = WaitResult.ACQUIRED, WaitResult.ABANDONED
OWN = "m = NamedMutex(name, remember=True); m.sync.acquire()"


def test_the_mark_is_at_offset_48(make):
    page = Path(path_of(make()))
    assert page.read_bytes()[48:56] == bytes(8)
    make(remember=True)
    assert page.read_bytes()[48:56] == (1).to_bytes(8, sys.byteorder)


def test_an_owner_that_cannot_be_judged_is_dead_if_no_handle_is_left(peer, make, directory):
    """As after a container's restart: the token has no lease, and is of another pid namespace."""
    peer(OWN).kill()
    (path,) = files_in(directory)
    with path.open("r+b") as file:
        file.seek(layout.WORD)
        file.write((0x7FFFF << 24 | 1 << 2).to_bytes(8, sys.byteorder))
    assert [info.state for info in list_mutexes()] == ["abandoned"]
    assert probe(make()) is ABANDONED


def test_dead_waiters_are_not_remembered(peer, make):
    owner, waiter = peer(OWN), peer()
    waiter.begin_waiting()
    until(lambda: list_mutexes()[0].waiters)
    waiter.kill()
    owner.kill()
    assert table_of(make()) == []


def test_a_forked_child_that_dies_last_is_remembered(peer, make):
    parent = peer("m = NamedMutex(name, remember=True)")
    parent("""
        if (child := os.fork()) == 0:
            m.sync.acquire()
            os._exit(0)
        os.waitpid(child, 0)
    """)
    assert parent.finish() == 0
    assert probe(make()) is ABANDONED


def test_the_memory_lasts_as_long_as_a_private_namespace(peer, make, name, directory):
    with PrivateNamespace.create("app", Boundary(name, ["everyone"])):
        for expected in (ACQUIRED, ABANDONED):
            victim = peer(
                "s = PrivateNamespace.open('app', namedmutex.Boundary(name, ['everyone']))"
            )
            assert victim("m = NamedMutex('app\\\\x', remember=True); m.sync.acquire()") is expected
            victim.kill()
            assert clean(None) == []
    assert files_in(directory) == []


@as_root
def test_another_user_is_told_and_a_stranger_stays_out(peer, name, directory):
    everyone = "security=namedmutex.SecurityDescriptor(dacl=None)"
    for leaf, security in (("open", everyone), ("shut", "")):
        peer(f"m = NamedMutex('Global\\\\{leaf}', remember=True, {security}); m.__enter__()").kill()
    other = peer(become(NOBODY))
    with pytest.raises(AccessDeniedError):
        other("NamedMutex('Global\\\\shut')")
    other("NamedMutex('Global\\\\open').close()")
    assert other("m = NamedMutex('Global\\\\open'); probe(m), probe(m)") == (ABANDONED, ACQUIRED)
    assert other.finish() == 0
    assert [(i.name, i.state) for i in list_mutexes()] == [("Global\\shut", "abandoned")]
    assert len(files_in(directory)) == 1


@as_root
def test_root_cleans_another_users_memory_only_when_told_to_forget(peer, directory):
    peer(f"{become(NOBODY)}\n{OWN}").kill()
    (path,) = files_in(directory)
    assert clean(None) == []
    assert clean(None, forget=True) == [os.fspath(path)]


def test_one_that_loses_the_exclusive_lock_to_a_listing_does_not_wait_for_the_dead(
    peer, make, directory
):
    """It takes the mutex for one in use, and could not judge an owner of another pid namespace."""
    peer(OWN).kill()
    (path,) = files_in(directory)
    with path.open("r+b", buffering=0) as file:
        file.seek(layout.WORD)
        file.write((0x7FFFF << 24 | 1 << 2).to_bytes(8, sys.byteorder))
        list_mutexes()
        fcntl.flock(file, fcntl.LOCK_SH)  # so that the opener fails to get the exclusive lock
        assert probe(make()) is ABANDONED

"""What is particular to private namespaces on Windows. Under Wine, a stand-in has the calls."""

import asyncio

import pytest

from namedmutex import (
    Access,
    Boundary,
    MutexError,
    MutexNotFoundError,
    PrivateNamespace,
    WaitResult,
    inherit,
)
from namedmutex._backends.windows import namespaces

from ..support import probe, raises
from ..support.backends.windows import IS_WINE
from . import namespace_stand_in

START = "from tests.windows.namespace_stand_in import install; install()" if IS_WINE else "pass"


@pytest.fixture
def boundary(backend, name, monkeypatch):
    if IS_WINE:
        monkeypatch.setattr(namespaces, "_functions", namespace_stand_in.functions)
    return Boundary(name, ["everyone"])


@pytest.fixture
def creator(boundary, peer):
    """Another process, which has created the namespace under an alias of its own."""
    creator = peer(START)
    creator("boundary = namedmutex.Boundary(name, ['everyone'])")
    creator("space = PrivateNamespace.create('theirs', boundary)")
    return creator


def abandon_in_a_task(m):
    async def main():
        await m.acquire()

    asyncio.run(main())


def test_a_boundary_that_is_taken_under_another_alias_is_explained(creator, boundary):
    with raises(MutexError, 183, "under this alias or another"):
        PrivateNamespace.create("app", boundary)


def test_the_creators_close_leaves_the_alias_to_an_opener_here_and_admits_no_more(
    boundary, make, peer
):
    with PrivateNamespace.create("app", boundary):
        make("app\\x")
        opener = PrivateNamespace.open("app", boundary)
    with opener:
        assert not make("app\\x").created
        with raises(MutexNotFoundError, 2):
            peer(START)("PrivateNamespace.open('other', namedmutex.Boundary(name, ['everyone']))")
    with PrivateNamespace.create("app", boundary):
        assert make("app\\x").created


def test_an_alias_of_an_earlier_namespace_is_not_passed_off_as_the_present_one(
    creator, boundary, make
):
    with PrivateNamespace.open("app", boundary):
        make("app\\x")
        PrivateNamespace.open("app", boundary).close()
        with raises(MutexError, 183):
            PrivateNamespace.create("app", boundary)
        creator("space.close()")
        with raises(MutexNotFoundError, 2):
            PrivateNamespace.open("app", boundary)
        with raises(MutexError, 52, "earlier"):
            PrivateNamespace.create("app", boundary)
        creator("space = PrivateNamespace.create('theirs', boundary)")
        with raises(MutexError, 52, "earlier"):
            PrivateNamespace.open("app", boundary)
        assert not make("app\\x").created


def test_an_heir_hears_of_a_task_that_ended(creator, boundary, make, peer):
    with PrivateNamespace.open("app", boundary):
        m = make("app\\x", security={"inherit_handle": True})
    child = peer(START, **inherit({"m": m}))
    child("m = NamedMutex.inherited('m')")
    abandon_in_a_task(m)
    assert child("probe(m)") is WaitResult.ABANDONED


def test_a_wider_duplicate_keeps_the_companions(creator, boundary, make, caplog):
    with PrivateNamespace.open("app", boundary):
        m = make("app\\x", access=Access.SYNCHRONIZE)
    creator("m = NamedMutex('theirs\\\\x'); space.close()")
    wider = m.duplicate(access=Access.ALL)
    abandon_in_a_task(wider)
    assert creator("probe(m)") is WaitResult.ABANDONED
    assert "won't hear" not in caplog.text
    wider.close()


@pytest.mark.parametrize("fate", ["closed", "replaced", "replaced and opened"])
def test_an_heir_of_a_closed_namespace_excludes_and_touches_no_namesake(
    creator, boundary, make, peer, fate
):
    replaced = fate != "closed"
    with PrivateNamespace.open("app", boundary):
        m = make("app\\x", security={"inherit_handle": True}, initial_owner=True)
    creator("space.close()")
    if replaced:
        creator("space = PrivateNamespace.create('theirs', boundary)")
        creator("m = NamedMutex('theirs\\\\x')")
    child = peer(START, **inherit({"m": m}))
    if fate == "replaced and opened":
        child("space = PrivateNamespace.open('app', namedmutex.Boundary(name, ['everyone']))")
    assert child("m = NamedMutex.inherited('m'); probe(m)") is WaitResult.TIMEOUT
    m.release()
    child("import asyncio\nasync def main(): await m.acquire()\nasyncio.run(main())")
    assert probe(m)
    if replaced:
        assert creator("probe(m)") is WaitResult.ACQUIRED

"""Processes that run the first release, and processes that run today's code.

The tests use public names only, because the same code must run in both.
"""

from pathlib import Path

import pytest

import namedmutex

from .installing import FIRST_RELEASE, environment_with, install

OPEN = "m = NamedMutex(name, location=location)"


@pytest.fixture(scope="session")
def old_site(tmp_path_factory):
    """The directory in which the first release is installed."""
    return install(FIRST_RELEASE, tmp_path_factory.mktemp("first-release"))


@pytest.fixture
def old_peer(peer, old_site):
    """Like `peer`, but the processes run the first release."""

    def old_peer(code=OPEN, **options):
        started = peer("pass", env=environment_with(old_site), **options)
        assert Path(started("namedmutex.__file__")).is_relative_to(old_site)
        started(code)
        return started

    return old_peer


@pytest.fixture
def new_peer(peer):
    """`peer`, checked to run the same code as the tests."""

    def new_peer(code=OPEN, **options):
        started = peer("pass", **options)
        assert started("namedmutex.__file__") == namedmutex.__file__
        started(code)
        return started

    return new_peer


@pytest.fixture(params=["old-new", "new-old"])
def releases(request, old_peer, new_peer):
    """`old_peer` and `new_peer`, in each order."""
    return (old_peer, new_peer) if request.param == "old-new" else (new_peer, old_peer)


@pytest.fixture
def pair(releases):
    """A process of each release, in each order. The first has created `m`, the second opened it."""
    return [start() for start in releases]

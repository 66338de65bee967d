import sys

import pytest

from namedmutex import NamedSemaphore


@pytest.fixture
def semaphore(backend, name):
    """Opens semaphores on the backend, by default of the test's own name, and closes them after."""
    opened = []

    def semaphore(limit, name=name, **options):
        opened.append(NamedSemaphore(name, limit, location=backend.location, **options))
        return opened[-1]

    yield semaphore
    for each in opened:
        each.close()


@pytest.fixture
def holder(peer):
    """Starts processes that hold a slot of `s`, through the hold `block`."""

    def holder(limit):
        code = f"s = NamedSemaphore(name, {limit}, location=location); block = s.hold()"
        return peer(f"{code}; block.__enter__()")

    return holder


@pytest.fixture
def python_skips_exit():
    """From Python 3.14 on, Ctrl-C can strike between `__enter__` and its block."""
    return sys.version_info >= (3, 14)

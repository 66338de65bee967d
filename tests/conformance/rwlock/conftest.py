import pytest

from namedmutex import NamedRWLock


@pytest.fixture
def lock(make):
    return make(how=NamedRWLock)


@pytest.fixture
def other(peer):
    """Starts processes that have `lock`. With a side, they stay inside until `block` is closed."""

    def other(side=None):
        process = peer("""
            from contextlib import ExitStack
            from tests.support.rwlock import *
            lock, block = NamedRWLock(name, location=location), ExitStack()
        """)
        if side:
            process(f"block.enter_context(lock.{side}())")
        return process

    return other

"""Ctrl-C at any moment: real signals, thousands of them, against a contended mutex."""

import subprocess
import sys

import pytest

from namedmutex import WaitResult

from ..support import probe
from .helpers import on_posix, table_of

pytestmark = on_posix

_INTERRUPT_A_PLAIN_LOCK = """
import random, signal, threading
signal.signal(signal.SIGALRM, signal.default_int_handler)
lock, delays = threading.Lock(), random.Random(0)

def until_interrupted():
    signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-6, 1e-4))
    while True:
        with lock:
            pass

for _ in range(1500):
    try:
        until_interrupted()
    except KeyboardInterrupt:
        if lock.locked():
            break
print(lock.locked())
"""


@pytest.fixture(scope="module")
def python_skips_exit():
    """Whether Ctrl-C can strike between `__enter__` and its block, as it can on Python 3.14."""
    answer = subprocess.check_output([sys.executable, "-c", _INTERRUPT_A_PLAIN_LOCK], text=True)
    return {"True": True, "False": False}[answer.strip()]


@pytest.mark.parametrize("gate", ["m", "m.sync", "m.hold(30)", "hold_any([m])", "hold_all([n, m])"])
def test_an_interrupted_with_never_keeps_the_mutex(m, peer, gate, python_skips_exit):
    rival, victim = peer(), peer()
    rival.begin("""
        import time
        while not os.path.exists(os.environ["NAMEDMUTEX_DIR"] + "/done"):
            with m as got:
                assert not got.abandoned
                time.sleep(0.0001)
    """)
    victim(f"""
        import asyncio, random, signal, traceback
        from tests.support import waiting
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        n = NamedMutex(name + ".other")
        gate, delays = {gate}, random.Random(1)

        def until_interrupted():
            signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-6, 6e-4))
            while True:
                with gate:
                    with gate:
                        os.getpid()

        def is_at_a_with(frame, line):
            code = until_interrupted.__code__
            return frame.f_code is code and line - code.co_firstlineno in (3, 4)

        async def main():
            for _ in range(1500):
                try:
                    until_interrupted()
                except KeyboardInterrupt as error:
                    *_, place = traceback.walk_tb(error.__traceback__)
                    if {python_skips_exit} and is_at_a_with(*place) and m.owned():
                        gate.__exit__(None, None, None)  # which Python left out
                assert not m.owned() and not n.owned() and not waiting(m), repr(place)

        asyncio.run(main())
        os.mkdir(os.environ["NAMEDMUTEX_DIR"] + "/done")
    """)
    rival.result()
    assert probe(m) is WaitResult.ACQUIRED
    assert table_of(m) == []


@pytest.mark.parametrize("arguments", ["", "False", "timeout=5"])
def test_an_interrupted_acquire_never_keeps_the_mutex(peer, arguments):
    peer()(f"""
        import random, signal
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        sync, delays = m.sync, random.Random(2)

        def until_interrupted():
            signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-6, 1e-4))
            while True:
                sync.acquire({arguments})
                sync.release()

        for _ in range(1500):
            try:
                until_interrupted()
            except KeyboardInterrupt:
                assert not m.owned()
    """)

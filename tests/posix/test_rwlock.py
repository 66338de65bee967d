"""The read-write lock with signals, forks and many processes."""

import asyncio
import os
import pickle
import threading

import pytest

from namedmutex import Boundary, MutexNotFoundError, NamedRWLock, PrivateNamespace, WaitResult

from ..support import PATIENCE, async_until
from ..support.rwlock import attempt, visit
from .helpers import as_root, become, files_in, on_one_path, on_posix, with_acls
from .test_interrupts import python_skips_exit  # noqa: F401

pytestmark = on_posix

ACQUIRED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.TIMEOUT
OPEN = "from tests.support.rwlock import *; lock = NamedRWLock(name)"


@pytest.fixture
def lock(make):
    return make(how=NamedRWLock)


@on_one_path
def test_256_processes_read_at_once_and_leave_nothing(lock, peer, directory):
    parent = peer(OPEN)
    parent("""
        (inside, entered), (leave, go) = os.pipe(), os.pipe()
        for _ in range(256):
            if os.fork() == 0:
                os.close(go)
                with lock.read():
                    os.write(entered, b"x")
                    os.read(leave, 1)
                lock.close()
                os._exit(0)
            os.read(inside, 1)
    """)
    assert len(files_in(directory)) == 3 + 256
    assert (attempt(lock.read), attempt(lock.write)) == (ACQUIRED, TIMEOUT)
    parent.begin("os.close(go); lock.close(); {os.wait()[1] for _ in range(256)}")
    assert visit(lock.write(PATIENCE)) is ACQUIRED
    assert parent.result() == {0}
    lock.close()
    assert files_in(directory) == []


@pytest.mark.parametrize(("side", "childs_read"), [("read", "ACQUIRED"), ("write", "TIMEOUT")])
def test_a_forked_child_holds_nothing_and_releases_nothing(lock, peer, side, childs_read):
    parent = peer(OPEN)
    seen = parent(f"""
        from contextlib import suppress
        hold, (theirs, ours) = lock.{side}(), os.pipe()
        hold.__enter__()
        if os.fork() == 0:
            try:
                seen = f"{{attempt(lock.read)}} {{attempt(lock.write)}}"
                with suppress(MutexTimeoutError):
                    seen += f" {{visit(lock.write(0))}}"
                hold.__exit__(None, None, None)
            except Exception as error:
                os.write(ours, f"{{seen}} {{type(error).__name__}}".encode())
            os._exit(0)
        os.wait()
        os.close(ours)
        os.read(theirs, 100).decode()
    """)
    assert seen == f"{childs_read} TIMEOUT NotOwnerError"
    assert attempt(lock.write) is TIMEOUT
    parent("hold.__exit__(None, None, None)")
    assert attempt(lock.write) is ACQUIRED


def test_async_waits_start_no_thread(lock, peer):
    reader = peer(f"{OPEN}; hold = lock.read(); hold.__enter__()")

    async def enter(hold):
        async with hold:
            assert set(threading.enumerate()) <= before

    async def main():
        tasks = [asyncio.create_task(enter(hold)) for hold in (lock.write(), lock.read())]
        await async_until(lambda: lock._mutexes.door._handle.sleepers)
        assert set(threading.enumerate()) <= before
        reader.kill()
        await asyncio.gather(*tasks)

    before = set(threading.enumerate())
    asyncio.run(main())


@on_one_path
@pytest.mark.parametrize("side", ["read", "write"])
def test_ctrl_c_never_keeps_the_lock(lock, peer, side, python_skips_exit):  # noqa: F811
    rival, victim = peer(OPEN), peer(OPEN)
    rival.begin("""
        import time
        while not os.path.exists(os.environ["NAMEDMUTEX_DIR"] + "/done"):
            for hold in (lock.read(), lock.write()):
                with hold as got:
                    assert not got.abandoned
                    time.sleep(0.0001)
                time.sleep(0.0003)
    """)
    victim(f"""
        import random, signal, traceback
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        # Ctrl-C is lost if it lands in a finalizer, so the timer repeats.
        hold, delays = lock.{side}(), random.Random(1)
        sys.unraisablehook = lambda _: signal.setitimer(signal.ITIMER_REAL, 1e-3)

        def until_interrupted():
            signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-6, 6e-4))
            while True:
                with hold:
                    with hold:
                        os.getpid()

        for _ in range(1000):
            try:
                until_interrupted()
            except KeyboardInterrupt as error:
                *_, (frame, line) = traceback.walk_tb(error.__traceback__)
                if {python_skips_exit} and frame.f_code is until_interrupted.__code__:
                    while hold._entries:
                        hold.__exit__(None, None, None)  # which Python left out
            seats = [seat.mutex for seat in lock._readers.path]
            owners = [m._handle.state.lock.owner for m in (*lock._mutexes.fixed, *seats)]
            assert not any(owners) and not lock._readers.blocks, (owners, repr(frame), line)
        os.mkdir(os.environ["NAMEDMUTEX_DIR"] + "/done")
    """)
    rival.result()
    assert attempt(lock.write) is ACQUIRED


@pytest.mark.backends("linux")
@pytest.mark.parametrize(("writes", "after"), [(False, ACQUIRED), (True, WaitResult.ABANDONED)])
def test_a_pinned_side_outlasts_its_process(lock, peer, writes, after):
    first = peer(f"{OPEN}; lock.read().__enter__()") if not writes else None
    theirs, ours = os.pipe()
    wrapper = peer(OPEN, pass_fds=[theirs])
    os.close(theirs)
    with open(ours, "wb"):
        wrapper(f"""
            import contextlib, subprocess
            from namedmutex._backends.posix.page.pinning import pinned
            from namedmutex._locks.rwlock.by_hand import Side
            side, stack = Side(lock, {writes}), contextlib.ExitStack()
            side.acquire(None)
            pins = [stack.enter_context(pinned(each.state.lock)) for each in side.handles()]
            command = subprocess.Popen(["cat"], stdin={theirs}, pass_fds=pins)
        """)
        for process in filter(None, (first, wrapper)):
            process.kill()
        assert attempt(lock.write) is TIMEOUT
    assert visit(lock.write(PATIENCE)) is after


@as_root
@with_acls
@on_one_path
def test_the_creators_descriptor_covers_the_seats_that_others_make(peer, name):
    def user(uid):
        process = peer("from tests.support.rwlock import *; from tests.security.helpers import *")
        process("wide = 'Global\\\\' + name; dacl(); import concurrent.futures")
        process(become(uid))
        return process

    creator, reader, stranger = user(61001), user(61002), user(61003)
    creator("both = dacl(allow('user:61001'), allow('user:61002'))")
    creator("lock = NamedRWLock(wide, security=both)")
    reader("lock = NamedRWLock(wide); lock.read().__enter__()")
    assert creator("attempt(lock.read), attempt(lock.write)") == (ACQUIRED, TIMEOUT)
    with pytest.raises(PermissionError, match="grants no access to user 61003"):
        stranger("NamedRWLock(wide)")
    reader.kill()
    assert creator("attempt(lock.write), attempt(lock.read)") == (ACQUIRED, ACQUIRED)


@as_root
@on_one_path
def test_a_process_that_drops_root_is_told_what_to_do_and_holds_nothing(lock, peer):
    other = peer(f"{OPEN}; import concurrent.futures")
    other(become(61001))
    for side in ("read", "write"):
        with pytest.raises(PermissionError, match="changed its user, open the lock after that"):
            other(f"attempt(lock.{side})")
        assert attempt(lock.write) is ACQUIRED


@on_one_path
def test_a_lock_in_a_private_namespace_travels_in_a_pickle(peer, name):
    with PrivateNamespace.create("app", Boundary(name, ["everyone"])):
        lock = NamedRWLock("app\\index")
        reader = peer(f"import pickle; lock = pickle.loads({pickle.dumps(lock)!r})")
        reader("lock.read().__enter__()")
        assert attempt(lock.write) is TIMEOUT
        lock.close()


@on_one_path
def test_a_stored_pickle_still_opens(lock, name, directory):
    state = {
        "version": 1,
        "name": name,
        "access": 0x1F0001,
        "location": str(directory),
        "user": os.geteuid(),
        "descriptor": (f"user:{os.geteuid()}", lock.__getstate__()["descriptor"][1]),
        "bounds": None,
        "owned_by": "caller",
        "remember": True,
        "on_abandoned": None,
    }
    assert lock.__getstate__() == state
    stored = b"cnamedmutex\nNamedRWLock\n)\x81" + pickle.dumps(state, 0)[:-1] + b"b."
    with pickle.loads(stored).read():
        assert attempt(lock.write) is TIMEOUT


@on_one_path
def test_a_closed_namespace_does_not_hide_the_readers(name):
    with PrivateNamespace.create("app", Boundary(name, ["everyone"])):
        lock = NamedRWLock("app\\index")
        visit(lock.read())
    with lock.read():
        assert attempt(lock.write) is TIMEOUT
        # As on Windows, where only the open namespace leads to its mutexes.
        lock._mutexes._seat_request = lock._mutexes._seat_request._replace(location=None)
        with pytest.raises(MutexNotFoundError, match="private namespace"):
            attempt(lock.write)
    lock.close()

"""The same calls on our locks and on filelock's. docs/migrating.md lists where they differ."""

import asyncio
import contextlib
import os
import pickle
import random
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from namedmutex import filelock as ours

from ..support import in_thread
from .conftest import LOCAL

pytestmark = LOCAL
PLAYS = []


def play(function):
    PLAYS.append(function)
    return function


def outcome(function, *args, **kwargs):
    """The built-in class of what it raises, or "ok"."""
    try:
        function(*args, **kwargs)
    except Exception as error:
        kinds = TimeoutError, NotImplementedError, RuntimeError, ValueError, TypeError, Exception
        return next(kind for kind in kinds if isinstance(error, kind))
    return "ok"


def state(lock):
    return lock.is_locked, lock.lock_counter


@play
def nesting(module, path):
    lock = module.FileLock(Path(path))
    yield state(lock), lock.lock_file == path, lock.timeout, lock.blocking, lock.is_thread_local()
    with lock as outer, lock.acquire() as inner:
        yield outer is inner is lock, state(lock), in_thread(state, lock)
        lock.release(force=True)
        yield state(lock)
    yield state(lock), outcome(lock.release), lock(lambda: state(lock))(), state(lock)


@play
def timeouts(module, path):
    with module.FileLock(path):
        other = module.FileLock(path, timeout=0.01)
        with pytest.raises(module.Timeout) as caught:
            other.acquire()
        error = pickle.loads(pickle.dumps(caught.value))
        yield error.lock_file == path, str(error).replace(path, ""), state(other)
        yield outcome(module.FileLock(path, blocking=False).__enter__)
        yield outcome(other.acquire, 5, blocking=False), outcome(other.acquire, 0.01, 0.001)
        yield outcome(other.acquire, -1)  # it would wait for itself
        answers = [True, False, False]
        yield in_thread(lambda: outcome(other.acquire, -1, 0.001, cancel_check=answers.pop))
        other.timeout = 2
        yield other.timeout


@play
def files(module, path):
    with module.FileLock(f"{path}/a/b.lock", mode=0o660) as lock:
        yield lock.mode, stat.S_IMODE(os.stat(lock.lock_file).st_mode)
    for mode in ({}, {"mode": 0o666}):
        with module.FileLock(f"{path}/c", **mode) as lock:
            yield lock.mode, lock.has_explicit_mode, stat.S_IMODE(os.stat(lock.lock_file).st_mode)
    yield outcome(module.FileLock(path).acquire, 0), outcome(module.FileLock("").acquire, 0)


@play
def options(module, path):
    first = module.FileLock(path, is_singleton=True)
    yield first is module.FileLock(path, is_singleton=True), first is module.FileLock(path)
    yield outcome(module.FileLock, path, 1, is_singleton=True)
    yield outcome(module.FileLock, path, None), outcome(first.acquire, float("nan"))
    yield outcome(module.FileLock, path, fallback_to_soft=False, preserve_lock_file=True)
    with pytest.warns(UserWarning, match="lifetime"):
        module.FileLock(path, lifetime=1)
    sizes = []
    with module.FileLock(path, on_acquired=lambda fd: sizes.append(os.write(fd, b"1"))) as lock:
        lock.acquire()
        lock.release()
    yield sizes, outcome(module.FileLock(path, on_acquired=lambda _: int("x")).acquire)
    yield outcome(first.acquire, 0), outcome(first.release)


@play
def dropping_and_ending(module, path):
    def is_free():
        return outcome(module.FileLock(path).acquire, 0)

    yield is_free(), is_free()
    lock = module.FileLock(path)
    in_thread(lock.acquire)
    yield is_free(), state(lock), outcome(lock.release), is_free()
    lock.release(force=True)
    yield is_free()


@play
def subclasses(module, path):
    class Counted(module.FileLock):
        def __init__(self, folder):
            super().__init__(f"{folder}/x", mode=0o644)
            self.calls = []

        def acquire(self, *args, **kwargs):
            self.calls.append("acquire")
            return super().acquire(*args, **kwargs)

        def release(self, force=False):
            self.calls.append("release")
            super().release(force)

    with Counted(path) as lock:
        yield state(lock), isinstance(lock, module.BaseFileLock)
    yield lock.calls[:], state(lock)


@play
def a_download_that_retries_in_a_generator(module, path):
    """The way of huggingface_hub: only `Timeout` says that the lock is not held."""

    @contextlib.contextmanager
    def downloading():
        lock = module.FileLock(path, timeout=10, mode=0o664)
        while outcome(lock.acquire, timeout=0.01) is TimeoutError:
            steps.append("busy")
            pool.submit(rival.release).result()
        try:
            yield lock
        finally:
            lock.release()

    steps, rival = [], module.FileLock(path)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(rival.acquire).result()
        with downloading() as lock:
            yield steps, state(lock), pool.submit(outcome, rival.acquire, 0).result()
    yield state(lock)


@play
def in_a_loop(module, path):
    async def main():
        lock, other = module.AsyncFileLock(path), module.AsyncFileLock(path, timeout=0.01)
        async with lock as outer, await lock.acquire() as inner:
            seen = [outer is inner is lock, state(lock)]
            with pytest.raises(module.Timeout):
                await other.acquire()
        await asyncio.wait_for(lock.acquire(), 30)
        seen += [state(lock), await asyncio.wait_for(lock.release(), 30), state(lock)]

        async def start():
            await lock.acquire()

        await asyncio.create_task(start())
        with pytest.raises(module.Timeout):
            await other.acquire()
        return [*seen, state(lock), await lock.release(), state(lock), outcome(lock.__enter__)]

    yield asyncio.run(main())


@play
def random_calls_from_two_threads(module, path):
    dice = random.Random(1)
    calls = [lambda lock: lock.acquire(0)] * 3 + [lambda lock: lock.release()] * 2
    calls += [lambda lock: lock.release(force=True)]
    locks = [module.FileLock(path), module.FileLock(path), module.FileLock(path, -1, -1, False)]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for _ in range(400):
            thread, lock = dice.choice([first, second]), dice.choice(locks)
            yield thread.submit(outcome, dice.choice(calls), lock).result()
            yield [each.submit(state, lock).result() for each in (first, second)]
        for thread in (first, second):
            for lock in locks:
                thread.submit(lock.release, True).result()


@pytest.mark.parametrize("function", PLAYS)
def test_both_do_the_same(function, real, path):
    assert list(function(ours, f"{path}.ours")) == list(function(real, f"{path}.real"))


def test_tasks_that_share_a_lock_overlap_only_with_filelock(real, path):
    async def overlaps(module):
        lock = module.AsyncFileLock(path, timeout=0.01)

        async def enter():
            with contextlib.suppress(module.Timeout):
                async with lock:
                    return True
            await lock.release()  # as a `finally` might
            return False

        async with lock:
            return await asyncio.create_task(enter()), lock.is_locked

    assert [asyncio.run(overlaps(module)) for module in (real, ours)] == [(1, 1), (0, 1)]


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege")
def test_only_ours_follows_a_link(real, path):
    Path(path).touch()
    os.symlink(path, link := f"{path}.link")
    assert [outcome(module.FileLock(link).acquire) for module in (real, ours)] == [Exception, "ok"]

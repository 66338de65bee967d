"""The measurements. Each takes the kind of lock and a scratch path, and returns one sample."""

import asyncio
import gc
import itertools
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter as now

import psutil

from namedmutex import NamedMutex

from .locks import MAKERS, OURS, for_child, fork


def _per_operation(batch, seconds=0.05):
    count = 10
    while True:
        start = now()
        batch(count)
        if (taken := now() - start) > seconds:
            return taken / count
        count *= 4


def _per_async_operation(batch):
    with asyncio.Runner() as runner:
        return _per_operation(lambda count: runner.run(batch(count)))


def _start(function, *args):
    process = fork.Process(target=function, args=args)
    process.start()
    return process


def free(kind, path):
    lock = MAKERS[kind](path)

    def batch(count):
        for _ in itertools.repeat(None, count):
            with lock:
                pass

    return _per_operation(batch)


def free_async(kind, path):
    lock = MAKERS[kind](path)

    async def batch(count):
        for _ in itertools.repeat(None, count):
            async with lock:
                pass

    return _per_async_operation(batch)


def free_in_a_function(kind, path):
    lock = MAKERS[kind](path)

    def enter():
        with lock:
            pass

    def batch(count):
        for _ in itertools.repeat(None, count):
            enter()

    return _per_operation(batch)


def against(peer, ours):
    """A row in which the peer is used in its usual way, whatever our form is."""
    return lambda kind, path: (ours if kind == OURS else peer)(kind, path)


def hold(kind, path):
    mutex = NamedMutex(path)

    def batch(count):
        for _ in itertools.repeat(None, count):
            with mutex.hold(5):
                pass

    return _per_operation(batch)


def try_once(kind, path):
    mutex = NamedMutex(path)

    def batch(count):
        for _ in itertools.repeat(None, count):
            mutex.sync.acquire(False)
            mutex.release()

    return _per_operation(batch)


def hold_async(kind, path):
    mutex = NamedMutex(path)

    async def batch(count):
        for _ in itertools.repeat(None, count):
            async with mutex.hold(5):
                pass

    return _per_async_operation(batch)


def acquire_async(kind, path):
    mutex = NamedMutex(path)

    async def batch(count):
        for _ in itertools.repeat(None, count):
            await mutex.acquire(5)
            mutex.release()

    return _per_async_operation(batch)


def new_task(kind, path):
    lock = MAKERS[kind](path)

    async def request():
        async with lock:
            pass

    async def batch(count):
        for _ in itertools.repeat(None, count):
            await asyncio.create_task(request())

    return _per_async_operation(batch)


def contended_tasks(kind, path, tasks=50):
    lock = MAKERS[kind](path)

    async def visit(count):
        for _ in itertools.repeat(None, count):
            async with lock:
                await asyncio.sleep(0)

    async def batch(count):
        await asyncio.gather(*(visit(count) for _ in range(tasks)))

    return _per_async_operation(batch) / tasks


def whole_life(kind, path):
    make = MAKERS[kind]

    def batch(count):
        for _ in range(count):
            lock = make(path)
            with lock:
                pass
            if kind == OURS:
                lock.close()

    return _per_operation(batch)


def _enter(lock, is_async, inside, times=1, before=lambda: None):
    """Enters the lock in the form that is being measured."""

    async def in_task():
        for _ in range(times):
            before()
            async with lock:
                entered = now()
            inside(entered)

    if is_async:
        return asyncio.run(in_task())
    for _ in range(times):
        before()
        with lock:
            entered = now()
        inside(entered)
    return None


def hand_over(kind, path, is_async=False):
    """From just before a release, after a hold of 1 ms, until the waiting process is inside."""
    lock, (ours, theirs) = MAKERS[kind](path), fork.Pipe()
    times = 3 if kind in ("filelock", "AsyncFileLock", "fasteners", "portalocker") else 100
    blocking = MAKERS["filelock"](path) if kind == "AsyncFileLock" else getattr(lock, "lock", lock)
    waiter = _start(
        lambda: _enter(for_child(kind, path, lock), is_async, theirs.send, times, theirs.recv)
    )
    delays = []
    for _ in range(times):
        with blocking:
            ours.send(None)
            time.sleep(0.001)
            released = now()
        delays.append(ours.recv() - released)
    waiter.join()
    return statistics.median(delays)


def hand_over_async(kind, path):
    return hand_over(kind, path, True)


def on_one_core(measure):
    """Where the scheduler puts the two processes can matter more than the lock does."""

    def pinned(kind, path):
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, [max(cores)])
        try:
            return measure(kind, path)
        finally:
            os.sched_setaffinity(0, cores)

    return pinned


def _own_for_ever(kind, path, lock, pipe):
    with for_child(kind, path, lock):
        pipe.send(None)
        time.sleep(600)


def owner_killed(kind, path):
    lock, (ours, theirs) = MAKERS[kind](path), fork.Pipe()
    owner = _start(_own_for_ever, kind, path, lock, theirs)
    ours.recv()

    def wait():
        import logging

        logging.disable()  # the other locks log nothing
        _enter(for_child(kind, path, lock), False, theirs.send)

    waiter = _start(wait)
    time.sleep(0.11)
    killed = now()
    owner.kill()
    delay = ours.recv() - killed
    owner.join()
    waiter.join()
    return delay


def _compete(kind, path, body, seconds):
    """Four processes run `body(lock, deadline)` at once. Returns their results."""
    lock, results, barrier = MAKERS[kind](path), fork.SimpleQueue(), fork.Barrier(4)

    def work():
        own = for_child(kind, path, lock)
        barrier.wait()
        results.put(body(own, now() + seconds))

    workers = [_start(work) for _ in range(4)]
    values = [results.get() for _ in workers]
    for worker in workers:
        worker.join()
    return values


def contended(kind, path, seconds=0.3):
    def body(lock, deadline):
        start, count = now(), 0
        while now() < deadline:
            for _ in itertools.repeat(None, 20):
                with lock:
                    pass
            count += 20
        return start, now(), count

    starts, ends, counts = zip(*_compete(kind, path, body, seconds), strict=True)
    return (max(ends) - min(starts)) / sum(counts)


def _overtakings(kind, path):
    """For each process, how many entries there were during each of its waits."""
    entries = fork.RawValue("q")

    def body(lock, deadline):
        waits = []
        while now() < deadline:
            before = entries.value
            with lock:
                waits.append(entries.value - before)
                entries.value += 1
                time.sleep(0.001)
        return waits

    return _compete(kind, path, body, 0.6)


def share(kind, path):
    counts = list(map(len, _overtakings(kind, path)))
    return min(counts) / max(counts)


def overtaken(kind, path):
    waits = sorted(itertools.chain(*_overtakings(kind, path)))
    return waits[len(waits) * 99 // 100]


def parked_cpu(kind, path, is_async=False):
    """Percent of a core, from the scheduler's own count."""
    lock, (ours, theirs) = MAKERS[kind](path), fork.Pipe()
    owner = _start(
        _own_for_ever, "filelock" if kind == "AsyncFileLock" else kind, path, lock, theirs
    )
    ours.recv()
    waiter = _start(lambda: _enter(for_child(kind, path, lock), is_async, id))

    def used():
        total = 0
        for thread in psutil.Process(waiter.pid).threads():
            with open(f"/proc/{waiter.pid}/task/{thread.id}/schedstat") as stats:
                total += int(stats.read().split()[0])
        return total / 1e9

    time.sleep(1)
    start, before = now(), used()
    time.sleep(2)
    percent = 100 * (used() - before) / (now() - start)
    for process in (waiter, owner):
        process.kill()
        process.join()
    return percent


def parked_cpu_async(kind, path):
    return parked_cpu(kind, path, True)


def start_up(kind, path):
    code = {
        OURS: f"import namedmutex\nwith namedmutex.NamedMutex({path!r}): pass",
        "filelock": "import filelock",
    }[kind]
    timed = f"import time; start = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)"
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{path}.bytecode"}
    runs = [subprocess.check_output([sys.executable, "-c", timed], env=env) for _ in range(2)]
    return float(runs[-1])  # the first may have had to compile


def heap(kind, path):
    tracemalloc.start()
    locks = [MAKERS[kind](f"{path}{i}") for i in range(1000)]
    gc.collect()
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return used / len(locks)


def many_mutexes(kind, path):
    """Create all, enter each, close all."""
    start = now()
    mutexes = [NamedMutex(f"{path}{i}") for i in range(_size(kind))]
    for mutex in mutexes:
        with mutex:
            pass
    for mutex in mutexes:
        mutex.close()
    return (now() - start) / len(mutexes)


def many_tasks(kind, path):
    mutex = NamedMutex(path)

    async def visit():
        async with mutex:
            await asyncio.sleep(0)

    async def main():
        start = now()
        await asyncio.gather(*(visit() for _ in range(_size(kind))))
        return (now() - start) / _size(kind)

    return asyncio.run(main())


def _size(kind):
    return int(kind.replace(",", ""))


def _task(mutex):
    pass


def pool_task(kind, path):
    argument = NamedMutex(path) if kind == OURS else None
    # A spawned worker has no handle of its own, so each task opens and closes the object.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:

        def batch(count):
            for _ in range(count):
                pool.submit(_task, argument).result()

        batch(50)
        return _per_operation(batch, 0.2)

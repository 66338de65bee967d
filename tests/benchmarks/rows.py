"""What is measured, against whom, and the target."""

import sys
from collections.abc import Callable
from typing import NamedTuple

from . import cli, keyed, measures, rwlock, semaphores, server
from .locks import BLOCKING, FILE_LOCKS, OURS, TIMED


class Row(NamedTuple):
    """`kinds` starts with ours. If the target is a ratio, it is to `peer`."""

    title: str
    measure: Callable[[str, str], float]
    kinds: list[str]
    peer: str | None
    target: float | None
    unit: str = "s"
    higher_is_better: bool = False
    samples: int = 1  # in each round; more where one is quick and noisy


LOCK = "multiprocessing.Lock"
THREADED = "multiprocessing.Lock in to_thread"
GROWTH = ["10,000", "1,000"]
ASYNC_TARGET = 2.0 if sys.version_info < (3, 12) else 0.9

ROWS = [
    Row("`with m`, free", measures.free, BLOCKING, LOCK, 1.0, samples=5),
    Row(
        "`async with m`, free",
        measures.free_async,
        [OURS, "asyncio.Lock", "AsyncFileLock"],
        "asyncio.Lock",
        ASYNC_TARGET,
        samples=5,
    ),
    Row(
        "Create, acquire, release, close",
        measures.whole_life,
        [OURS, *FILE_LOCKS],
        "filelock",
        0.6,
        samples=5,
    ),
    Row("Hand-over to a thread", measures.hand_over, [*BLOCKING, TIMED], LOCK, 1.2, samples=5),
    Row(
        "Hand-over to a thread, on one core",
        measures.on_one_core(measures.hand_over),
        [OURS, LOCK, TIMED],
        LOCK,
        None,
        samples=5,
    ),
    Row(
        "Hand-over to a task",
        measures.hand_over_async,
        [OURS, THREADED, "AsyncFileLock"],
        THREADED,
        0.8,
        samples=5,
    ),
    Row(
        "Hand-over to a task, on one core",
        measures.on_one_core(measures.hand_over_async),
        [OURS, THREADED],
        THREADED,
        None,
        samples=5,
    ),
    Row(
        "Owner killed, until a waiter owns",
        measures.owner_killed,
        [OURS, *FILE_LOCKS],
        "flock",
        1.5,
    ),
    Row("4 processes, empty section", measures.contended, BLOCKING, LOCK, 0.8),
    Row("4 processes, least / greatest share", measures.share, BLOCKING, None, 0.9, "", True),
    Row(
        "4 processes, p99 times overtaken",
        measures.overtaken,
        [OURS, LOCK, "flock", "posix_ipc"],
        None,
        8,
        "",
    ),
    Row("A parked thread's CPU", measures.parked_cpu, [OURS, "filelock"], None, 0.2, "%"),
    Row("A parked task's CPU", measures.parked_cpu_async, [OURS, "AsyncFileLock"], None, 0.2, "%"),
    Row("`NamedRWLock.read`, free", rwlock.read, rwlock.KINDS, "fasteners", 0.2, samples=5),
    Row("`NamedRWLock.write`, free", rwlock.write, rwlock.KINDS, "fasteners", None, samples=5),
    Row("Import and one lock", measures.start_up, [OURS, "filelock"], "filelock", 0.5, samples=5),
    Row("Heap per object", measures.heap, [OURS, "filelock"], None, 2048, "B"),
    Row("10,000 mutexes, each", measures.many_mutexes, GROWTH, "1,000", 1.5),
    Row("10,000 waiting tasks, each", measures.many_tasks, GROWTH, "1,000", 1.5),
    Row(
        "A pool task that carries it",
        measures.pool_task,
        [OURS, "an empty task"],
        "an empty task",
        1.6,
        samples=3,
    ),
    Row(
        "A semaphore's slot, free",
        semaphores.free,
        semaphores.KINDS,
        semaphores.PEER,
        0.05,
        samples=5,
    ),
    Row("`namedmutex run`, start to end", cli.run_once, cli.KINDS, cli.BARE, 1.5),
    Row(
        "FastAPI example, requests a second", server.throughput, server.KINDS, server.PEER, None, ""
    ),
    Row("FastAPI example, p99", server.p99, server.KINDS, server.PEER, None),
    Row(
        "FastAPI example, 1,000 keys, requests a second",
        server.throughput_on_many_keys,
        [*server.KINDS, server.NO_LOCK],
        server.NO_LOCK,
        0.85,
        "",
        True,
    ),
    Row("`KeyedMutex.hold`, a key used before", keyed.used_key, [OURS, LOCK], LOCK, 6, samples=5),
    Row("`KeyedMutex.hold`, a new key", keyed.new_key, keyed.KINDS, "filelock", 0.8, samples=5),
    Row("`with FileLock`, free", keyed.file_lock, keyed.KINDS, "filelock", 0.2, samples=5),
]

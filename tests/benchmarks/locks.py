"""The contestants. Each is a function of a path that returns a lock, with default settings.

A forked process calls `for_child` on it, and the result excludes the parent's.
"""

import asyncio
import fcntl
import multiprocessing
import os

import fasteners
import filelock
import portalocker
import posix_ipc

from namedmutex import NamedMutex

OURS = "namedmutex"
TIMED = "with a timeout"
fork = multiprocessing.get_context("fork")


class Flock:
    def __init__(self, path):
        self.fd = os.open(path, os.O_RDWR | os.O_CREAT)

    def __enter__(self):
        fcntl.flock(self.fd, fcntl.LOCK_EX)

    def __exit__(self, *_):
        fcntl.flock(self.fd, fcntl.LOCK_UN)

    def __del__(self):
        os.close(self.fd)


class ThroughThread:
    """The usual way to await a blocking lock."""

    def __init__(self, lock):
        self.lock = lock

    async def __aenter__(self):
        await asyncio.to_thread(self.lock.acquire)

    async def __aexit__(self, *_):
        self.lock.release()


def semaphore(path):
    lock = posix_ipc.Semaphore(None, posix_ipc.O_CREX, initial_value=1)
    lock.unlink()
    return lock


MAKERS = {
    OURS: NamedMutex,
    TIMED: lambda path: NamedMutex(path).hold(60),
    "multiprocessing.Lock": lambda path: fork.Lock(),
    "multiprocessing.Lock in to_thread": lambda path: ThroughThread(fork.Lock()),
    "asyncio.Lock": lambda path: asyncio.Lock(),
    "flock": Flock,
    "filelock": filelock.FileLock,
    "AsyncFileLock": filelock.AsyncFileLock,
    "fasteners": fasteners.InterProcessLock,
    "portalocker": lambda path: portalocker.Lock(path, timeout=60),
    "posix_ipc": semaphore,
}
BLOCKING = [
    OURS,
    "multiprocessing.Lock",
    "flock",
    "filelock",
    "fasteners",
    "portalocker",
    "posix_ipc",
]
FILE_LOCKS = ["flock", "filelock", "fasteners", "portalocker"]


def for_child(kind, path, lock):
    return MAKERS[kind](path) if kind in (*FILE_LOCKS, "AsyncFileLock") else lock

"""The read-write lock beside fasteners' and filelock's."""

import itertools

import fasteners
import filelock

from namedmutex import NamedRWLock

from .locks import OURS
from .measures import _per_operation

KINDS = [OURS, "fasteners", "filelock"]


def _sides(kind, path):
    if kind == OURS:
        lock = NamedRWLock(path)
        return lock.read, lock.write
    if kind == "fasteners":
        lock = fasteners.InterProcessReaderWriterLock(f"{path}.rw")
    else:
        lock = filelock.ReadWriteLock(f"{path}.db")
    return lock.read_lock, lock.write_lock


def _free(side):
    def batch(count):
        for _ in itertools.repeat(None, count):
            with side():
                pass

    return _per_operation(batch)


def read(kind, path):
    return _free(_sides(kind, path)[0])


def write(kind, path):
    return _free(_sides(kind, path)[1])

"""The measurements of `KeyedMutex` and of our `FileLock`."""

import itertools
import tempfile
from pathlib import Path

import filelock

from namedmutex import KeyedMutex
from namedmutex.filelock import FileLock

from .locks import OURS
from .measures import _per_operation, free

KINDS = [OURS, "filelock"]


def used_key(kind, path):
    if kind != OURS:
        return free(kind, path)
    keyed = KeyedMutex(path)

    def batch(count):
        for _ in itertools.repeat(None, count):
            with keyed.hold("order-42"):
                pass

    return _per_operation(batch)


def new_key(kind, path):
    """Ours also closes the mutex of an old key each time. filelock leaves its files behind."""
    keyed, numbers = KeyedMutex(path), itertools.count()
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        hold = keyed.hold if kind == OURS else lambda key: filelock.FileLock(f"{folder}/{key}")

        def batch(count):
            for key in itertools.islice(numbers, count):
                with hold(key):
                    pass

        batch(200)
        return _per_operation(batch)


def file_lock(kind, path):
    lock = (FileLock if kind == OURS else filelock.FileLock)(path)

    def batch(count):
        for _ in itertools.repeat(None, count):
            with lock:
                pass

    return _per_operation(batch)

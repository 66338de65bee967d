"""The measurements of the semaphore. Each contestant has four slots."""

import itertools
import os

import portalocker

from namedmutex import NamedSemaphore

from .locks import OURS, fork
from .measures import _per_operation

PEER = "NamedBoundedSemaphore"
KINDS = [OURS, PEER, "multiprocessing.Semaphore"]
LIMIT = 4


def free(kind, path):
    if kind == OURS:
        semaphore = NamedSemaphore(path, LIMIT)

        def batch(count):
            for _ in itertools.repeat(None, count):
                with semaphore.hold():
                    pass

        return _per_operation(batch)
    if kind == PEER:
        peer = portalocker.NamedBoundedSemaphore(LIMIT, "slots", directory=os.path.dirname(path))
    else:
        peer = fork.Semaphore(LIMIT)

    def peers_batch(count):
        for _ in itertools.repeat(None, count):
            with peer:
                pass

    return _per_operation(peers_batch)

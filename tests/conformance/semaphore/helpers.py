"""What the tests of the semaphore share."""

from namedmutex import MutexTimeoutError

from ...support import until, waiting

OPEN = "s = NamedSemaphore(name, {}, location=location)"
repaired = []


def visit(semaphore, timeout=None):
    with semaphore.hold(timeout) as slot:
        return slot


def try_once(semaphore):
    """The slot that a try gets, or `None`. It is free again afterwards."""
    try:
        return visit(semaphore, 0)
    except MutexTimeoutError:
        return None


def free_slots(semaphore):
    """Every slot that can be had right now."""
    hold, slots = semaphore.hold(0), []
    try:
        while True:
            slots.append(hold.__enter__())
    except MutexTimeoutError:
        return slots
    finally:
        for _ in slots:
            hold.__exit__(None, None, None)


def queued(semaphore):
    """How many threads and tasks wait through this object. The public API does not tell."""
    return waiting(semaphore._door) + waiting(semaphore._slots[-1])


def begin_waiting(peer, semaphore):
    """Let a process wait for a slot, and return once it has the door."""
    peer(OPEN.format(semaphore.limit))
    peer.begin("with s.hold() as slot: pass\nslot")
    until(semaphore._door.locked)


def note_repair(index):
    repaired.append(index)

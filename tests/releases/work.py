"""Functions that the processes of both releases run."""

import asyncio
import selectors
import time
from pathlib import Path


def _add_one(path):
    with Path(path).open("r+") as file:
        seen = int(file.read())
        time.sleep(0.0005)
        file.seek(0)
        file.write(str(seen + 1))


def count(mutex, path, times):
    """Add to the number in a file, in each way to take the mutex. Return what each add got."""

    async def in_a_task():
        async with mutex as got:
            _add_one(path)
        return got

    results = []
    for _ in range(times):
        with mutex as got:
            _add_one(path)
        results += [got, asyncio.run(in_a_task()), mutex.sync.acquire()]
        _add_one(path)
        mutex.release()
    return results


class _WatchedSelector(selectors.DefaultSelector):
    """Notes whether the loop's last sleep was ended by an event, or ran out."""

    was_woken = False

    def select(self, timeout=None):
        events = super().select(timeout)
        if timeout != 0:
            self.was_woken = bool(events)
        return events


def wait_in_a_loop(mutex):
    """Wait for the mutex. Return the result, and whether an event and no timer ended the wait."""

    async def wait():
        async with mutex as got:
            return got, selector.was_woken

    selector = _WatchedSelector()
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
        return runner.run(wait())

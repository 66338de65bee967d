"""Kills, stops and interrupts processes at random while they share a semaphore.

python -m tests.proof.semaphore_storm --kills 20000

With --handles=churned, every section opens and closes the semaphore. In both cases all the
processes are often killed together, and no death inside a slot may go untold.
"""

import contextlib
import sys
import time

from namedmutex import MutexTimeoutError

from . import semaphore_storm_worker as slots
from . import storm
from . import storm_worker as w


class Storm(storm.Storm):
    worker = slots.Worker
    handles = ("kept", "churned")
    faults = (*storm.Storm.faults, "excess", "lost")

    def __init__(self, path, handles, seed):
        super().__init__(path, handles, seed)
        self.remembers = True
        self.lost = 0

    def all_get_on(self):
        """Every slot must be used too. A later kill would free one that a live process leaked."""
        uses = self.witness[slots.USES : slots.USES + slots.LIMIT]
        before, deadline = uses.tolist(), time.monotonic() + storm.PATIENCE
        while idle := sum(now == then for now, then in zip(uses, before, strict=True)):
            if time.monotonic() > deadline:
                self.lost = idle
                return False
            time.sleep(0.001)
        return super().all_get_on()

    def use_again(self):
        """Once all are dead, every slot must come back, with the news of its last holder."""
        self.lost = slots.LIMIT
        with (
            contextlib.closing(slots.open_semaphore()) as semaphore,
            contextlib.ExitStack() as held,
            contextlib.suppress(MutexTimeoutError),
        ):
            while self.lost:
                index, abandoned = held.enter_context(semaphore.hold(storm.PATIENCE))
                self.witness[w.UNTOLD] += bool(self.witness[slots.HOLDER + index]) and not abandoned
                self.lost -= 1

    def run(self, kills):
        counts = super().run(kills)
        cells = {"together": slots.TOGETHER, "excess": slots.EXCESS}
        return counts | {key: self.witness[i] for key, i in cells.items()} | {"lost": self.lost}


def main():
    return storm.main(Storm, __doc__)


if __name__ == "__main__":
    sys.exit(main())
